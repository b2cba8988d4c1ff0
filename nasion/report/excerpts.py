"""Short stretches of a site's EEG, read again and pushed through the study's signal path."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nasion.report.sample import SiteView, telling_stretch, varied_recordings
from nasion_edge.channels.channel import Channel
from nasion_edge.recordings.archive.reopening import reopen
from nasion_edge.recordings.classes import label_windows
from nasion_edge.recordings.recording import Recording
from nasion_edge.signal.montage import Layout
from nasion_edge.signal.windows import WindowBatch, Windower
from nasion_edge.training.dataset import LabelledRecording
from nasion_protos.base.arrays import Ints
from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Study

log = logging.getLogger(__name__)

_MOST_RECORDINGS = 8
_VALUES_KEPT = 2**19  # per excerpt, at the study's rate
_FEWEST_WINDOWS, _MOST_WINDOWS = 8, 2000
# Files can only be read from their start, so an event late in a long one costs all before it.
_VALUES_READ = 2**27


@dataclass(frozen=True)
class Excerpt:
    source: LabelledRecording
    batches: tuple[WindowBatch, ...]
    labels: tuple[Ints, ...]
    """For each batch: its windows' classes."""

    @property
    def layout(self) -> Layout:
        return self.source.features.layout


def read_excerpts(site: SiteView, study: Study) -> list[Excerpt]:
    """From a few recordings that have the site's commonest model channels."""
    layout = Counter(r.features.layout for r in site.recordings).most_common(1)[0][0]
    alike = [recording for recording in site.recordings if recording.features.layout == layout]
    per_step = len(layout) * study.signal.step_samples
    windows = int(np.clip(_VALUES_KEPT // per_step, _FEWEST_WINDOWS, _MOST_WINDOWS))
    excerpts = []
    allowance = float(_VALUES_READ)
    for source in varied_recordings(alike, most=_MOST_RECORDINGS):
        try:
            recording = reopen(site.folder, source.path)
            onsets_s = source.features.windows()[0]
            ends_s = onsets_s + study.signal.window_s
            costs = ends_s * recording.rate_hz * len(recording.used_channels)
            stretch = telling_stretch(source.labels[costs <= allowance], windows=windows)
            if not stretch.stop:
                break
            allowance -= costs[stretch][-1]
            span_s = float(onsets_s[stretch.start]), float(ends_s[stretch][-1])
            batches = tuple(_batches(recording, study, layout, *span_s))
        except (InputError, OSError) as error:
            log.warning("Left out of the report's scalp maps: %s", error)
            continue
        if batches:
            labels = tuple(label_windows(source.events, study, b.onsets_s) for b in batches)
            excerpts.append(Excerpt(source, batches, labels))
    return excerpts


def recorded_channels(site: SiteView) -> tuple[Channel, ...]:
    """Those of the first readable recording with the site's commonest model channels."""
    counts = Counter(recording.features.layout for recording in site.recordings)
    for source in sorted(site.recordings, key=lambda r: -counts[r.features.layout]):
        try:
            return reopen(site.folder, source.path).used_channels
        except (InputError, OSError) as error:
            log.warning("Left out of the report's electrodes: %s", error)
    return ()


def _batches(
    recording: Recording, study: Study, layout: Layout, from_s: float, to_s: float
) -> Iterator[WindowBatch]:
    rate_hz, channels = recording.rate_hz, recording.used_channels
    to_s += study.signal.step_s / 2  # the resampler lags, and the last window must still close
    windower = None
    for block in recording.blocks():
        if block.start_s >= to_s:
            return
        first, stop = (max(0, round((s - block.start_s) * rate_hz)) for s in (from_s, to_s))
        if first < block.samples.shape[1]:
            if windower is None or block.after_gap:
                start_s = block.start_s + first / rate_hz
                windower = Windower(study.signal, layout, channels, rate_hz, start_s)
            yield from windower.push(block.samples[:, first:stop])
