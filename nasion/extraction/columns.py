"""From the signal path's arrays to rows with named columns."""

from collections.abc import Iterator

import numpy as np

from nasion_edge.features.inputs import InputStage, columns_of
from nasion_edge.features.sets import FEATURE_SETS
from nasion_edge.pipeline import prepare_recording, usable_layout
from nasion_edge.recordings.recording import Recording
from nasion_edge.signal.montage import Layout
from nasion_protos.base.arrays import Floats, Ints, Tensors
from nasion_protos.base.errors import InputError
from nasion_protos.study.plan import CHANNEL_AXES
from nasion_protos.study.schema import Study


class Columns:
    """SET/FEATURE, then @CHANNEL or @CHANNEL:CHANNEL where the feature has such a place.

    The columns are those of the channels `shown`. Any that `layout` lacks are NaN.
    """

    def __init__(self, study: Study, layout: Layout, shown: Layout | None = None) -> None:
        shown = shown or layout
        row_of = {channel: row for row, channel in enumerate(layout)}
        self.names: list[str] = []
        self._places: dict[str, Ints] = {}
        for axis, features in columns_of(study).items():
            places = []
            for number, feature in enumerate(features):
                for channels in _channels_of(feature, CHANNEL_AXES[axis], shown):
                    self.names.append(f"{feature}@{':'.join(channels)}" if channels else feature)
                    places.append([*(row_of.get(channel, -1) for channel in channels), number])
            self._places[axis] = np.array(places, np.int64).reshape(-1, CHANNEL_AXES[axis] + 1).T

    def rows(self, inputs: Tensors) -> Floats:
        """(windows, columns), float32."""
        parts = []
        for axis, places in self._places.items():
            values = inputs[axis][:, *places]
            values[:, (places < 0).any(axis=0)] = np.nan
            parts.append(values)
        return np.hstack(parts)


def _channels_of(feature: str, axes: int, layout: Layout) -> list[tuple[str, ...]]:
    if axes < 2:
        return [(channel,) for channel in layout] if axes else [()]
    # Every matrix is symmetric, and most have a diagonal that says nothing.
    name, _, column = feature.partition("/")
    skipped = 0 if column in FEATURE_SETS[name].on_diagonal else 1
    return [(a, b) for row, a in enumerate(layout) for b in layout[row + skipped :]]


def layout_of(study: Study, recording: Recording) -> Layout:
    return usable_layout(study, recording.used_channels, recording.rate_hz, str(recording.path))


def feature_rows(
    study: Study, recording: Recording, columns: Columns
) -> Iterator[tuple[Floats, Floats]]:
    """Onsets and rows, a few windows at a time. Ends in an error if no window was usable."""
    layout, where = layout_of(study, recording), recording.path
    try:
        stage = InputStage(study, layout)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    judged = set()
    for prepared in prepare_recording(study, recording, stage):
        judged.add(prepared.judged)
        yield prepared.onsets_s, columns.rows(prepared.inputs)
    if not judged:
        raise InputError(
            f"{where}: no unbroken stretch is as long as a window of {study.signal.window_s:g} s. "
            "Lower signal.window_s, or use a longer recording."
        )
    if not any(judged):
        raise InputError(
            f"{where}: in every window the channels are flat, clipped, or too small or large to "
            "be EEG. Check the signal and its unit."
        )
