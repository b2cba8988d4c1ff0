"""The one signal path. Training, `predict` and `live` all push their samples through it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from nasion_edge.channels.channel import Channel
from nasion_edge.features.inputs import InputStage
from nasion_edge.recordings.recording import Recording
from nasion_edge.signal.montage import Layout, choose_layout, mixing
from nasion_edge.signal.stage import Stage
from nasion_edge.signal.windows import WindowBatch, Windower
from nasion_protos.base.arrays import Bools, Floats, Ints, Tensors
from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Study

SIGNAL_PATH_VERSION = 1
"""Raise it whenever filters, montages, baselines or context give other values than before, so
that cached features are not reused. A feature set has a version of its own."""

_ROUNDING_S = 1e-6


@dataclass(frozen=True)
class PreparedWindows:
    """Consecutive windows, ready for a network."""

    onsets_s: Floats
    last_samples: Ints
    inputs: Tensors
    judged: bool
    """False if no channel could be trusted in these windows."""
    batch: WindowBatch


class Pipeline(Stage[[Floats], Iterator[PreparedWindows]]):
    """Causal and stateful. How the samples are cut into chunks never changes a result."""

    def __init__(
        self, study: Study, channels: Sequence[Channel], rate_hz: float, stage: InputStage
    ) -> None:
        self._study = study
        self._channels = tuple(channels)
        self._rate_hz = rate_hz
        self._stage = stage
        self.restart(0.0)

    def restart(self, start_s: float) -> None:
        """Start afresh after a gap. The person's baseline is kept."""
        signal, layout = self._study.signal, self._stage.layout
        self._windower = Windower(signal, layout, self._channels, self._rate_hz, start_s)
        self._stage.restart()

    @property
    def samples_lacking(self) -> int:
        return self._windower.samples_lacking

    def push(self, samples: Floats) -> Iterator[PreparedWindows]:
        """(channels, samples) in µV -> the windows that these samples complete."""
        for batch in self._windower.push(samples):
            inputs = self._stage.push(batch)
            judged = bool(batch.present.any())
            yield PreparedWindows(batch.onsets_s, batch.last_samples, inputs, judged, batch)
            # By now a live caller has published these windows, so this delays no answer.
            self._stage.work_ahead()


def is_next_step(elapsed_s: Floats, study: Study) -> Bools:
    """Whether windows whose onsets lie this far apart have no gap or other window between them."""
    return abs(elapsed_s - study.signal.step_s) < _ROUNDING_S


def usable_layout(study: Study, channels: Sequence[Channel], rate_hz: float, where: str) -> Layout:
    """The model's channels for this source, or the reason why it cannot serve the study."""
    signal = study.signal
    if rate_hz < 2 * signal.band_hz[1]:
        raise InputError(
            f"{where}: {rate_hz:g} Hz is too slow for a study that looks up to "
            f"{signal.band_hz[1]:g} Hz. Use a recording at {2 * signal.band_hz[1]:g} Hz or more."
        )
    layout = choose_layout(signal, channels)
    if not mixing(study.signal, layout, channels)[1].any():
        labels = ", ".join(channel.label for channel in channels[:6]) or "none"
        wanted = ", ".join(layout[:6]) or "scalp electrodes with a reference in common"
        raise InputError(
            f"{where}: its EEG channels ({labels}) give none of those needed ({wanted}). "
            "Check them with `nasion inspect`, and name unknown ones in a channel map."
        )
    return layout


def calibrated_stage(
    study: Study, layout: Layout, recordings: Sequence[Recording], *, strict: bool = True
) -> InputStage:
    """A person's state after the signal path has seen these recordings of them.

    If `strict`, a recording that adds nothing is an error.
    """
    stage = InputStage(study, layout)
    for recording in recordings:
        usable_layout(study, recording.used_channels, recording.rate_hz, str(recording.path))
        judged = sum(prepared.judged for prepared in prepare_recording(study, recording, stage))
        if strict and not judged:
            raise InputError(
                f"{recording.path}: no usable window in the channels to calibrate "
                f"({', '.join(layout[:6])}). Check its channels and length with `nasion inspect`."
            )
    if recordings:
        stage.end_calibration()
    return stage


def prepare_recording(
    study: Study, recording: Recording, stage: InputStage
) -> Iterator[PreparedWindows]:
    pipeline = Pipeline(study, recording.used_channels, recording.rate_hz, stage)
    for number, block in enumerate(recording.blocks()):
        if block.after_gap or (number == 0 and block.start_s):
            pipeline.restart(block.start_s)
        yield from pipeline.push(block.samples)
