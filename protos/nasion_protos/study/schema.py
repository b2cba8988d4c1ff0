"""The schema of a resolved study: all that a site needs to know, as data."""

import hashlib
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from nasion_protos.base.electrodes import electrode_named
from nasion_protos.study.versions import Since, unused_newer_keys

STUDY_FORMAT = 1
_MOST_GROWTH, _MOST_GROWN_STEPS = 10, 1000
EVERY_KEY = "every key"
"""The context of a dump that is for a person, and so shows newer keys at their defaults too."""

Name = Annotated[str, Field(pattern=r"^\w[\w .+-]*$", max_length=64)]
Version = Annotated[str, Field(pattern=r"^[0-9][\w.+!-]*$", max_length=64)]
Share = Annotated[float, Field(ge=0, lt=1)]


def _electrode(name: str) -> str:
    electrode = electrode_named(name)
    if electrode is None:
        raise ValueError(f'"{name}" is not an electrode. Use 10-20, 10-10 or 10-05 names')
    return electrode


def _model_channel(name: str) -> str:
    return "-".join(_electrode(part) for part in name.split("-", 1))


Electrode = Annotated[str, AfterValidator(_electrode)]
ModelChannel = Annotated[str, AfterValidator(_model_channel)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_serializer(mode="wrap")
    def _without_unused_newer_keys(
        self, dump: SerializerFunctionWrapHandler, info: SerializationInfo
    ) -> dict[str, Any]:
        unused = [] if info.context == EVERY_KEY else unused_newer_keys(self)
        return {key: value for key, value in dump(self).items() if key not in unused}


class Span(Section):
    """A class that lies `from_s` to `to_s` before an event's start, or after its end."""

    before: tuple[str, ...] = ()
    after: tuple[str, ...] = ()
    from_s: float = Field(0.0, ge=0)
    to_s: float = Field(gt=0)

    @model_validator(mode="after")
    def _is_one_span(self) -> Self:
        if bool(self.before) == bool(self.after):
            raise ValueError('give the event texts under either "before" or "after"')
        if self.from_s >= self.to_s:
            raise ValueError("to_s must be larger than from_s")
        return self


class Signal(Section):
    rate_hz: int = Field(128, ge=16, le=2048)
    band_hz: tuple[float, float] = (0.5, 30.0)
    window_s: float = Field(4.0, ge=0.25, le=120)
    step_s: float = Field(1.0, ge=0.02, le=120)
    cue_s: float | None = Field(None, ge=-60, le=60)
    montage: Literal["derive", "native", "interpolate"] = "derive"
    reference: Literal["bipolar", "average"] = "bipolar"
    channels: tuple[ModelChannel, ...] = Field((), max_length=256)

    @property
    def window_samples(self) -> int:
        return round(self.window_s * self.rate_hz)

    @property
    def step_samples(self) -> int:
        return round(self.step_s * self.rate_hz)

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        low, high = self.band_hz
        if not 0.05 <= low < high <= 0.4 * self.rate_hz:
            raise ValueError(
                f"band_hz must rise from at least 0.05 to at most 0.4 × rate_hz "
                f"({0.4 * self.rate_hz:g}), but is [{low:g}, {high:g}]"
            )
        for key, seconds in [("window_s", self.window_s), ("step_s", self.step_s)]:
            samples = seconds * self.rate_hz
            if abs(samples - round(samples)) > 1e-6:
                raise ValueError(
                    f"{key} = {seconds:g} is not a whole number of samples at {self.rate_hz} Hz. "
                    f"Use {max(1, round(samples)) / self.rate_hz}, or another rate_hz"
                )
        if len(set(self.channels)) < len(self.channels):
            raise ValueError("channels names one channel twice")
        wants_pairs = self.montage == "derive" and self.reference == "bipolar"
        if self.montage != "native" and any(("-" in n) != wants_pairs for n in self.channels):
            form = 'pairs such as "C3-P3"' if wants_pairs else 'single electrodes such as "C3"'
            raise ValueError(f"with this montage and reference, channels must be {form}")
        return self


class Features(Section):
    sets: tuple[str, ...] = Field(min_length=1, max_length=32)
    baseline: Literal["running", "subject", "none"] = "running"
    baseline_s: float = Field(300.0, ge=10, le=3600)
    baseline_percentile: float = Field(30.0, ge=0, le=100)
    context_s: tuple[Annotated[float, Field(gt=0, le=600)], ...] = Field((), max_length=4)
    leading_s: tuple[Annotated[float, Field(gt=0)], ...] = Field((), max_length=4)
    split_hz: tuple[float, ...] = Field((), max_length=8)
    shrinkage: float = Field(0.1, ge=0, le=1)
    scale: Literal["epoch", "window"] = "epoch"
    regions: dict[Name, tuple[Electrode, ...]] = Field({}, max_length=32)


class Network(Section):
    name: str
    width: int = Field(32, ge=2, le=1024)
    positions: bool = False
    dropout: Share = 0.0


class Training(Section):
    steps: int = Field(15, ge=1, le=100_000)
    batch_size: int = Field(128, ge=2, le=8192)
    learning_rate: float = Field(0.003, gt=0, le=1)
    weight_decay: float = Field(0.01, ge=0, le=10)
    optimiser: Literal["adamw", "sgd"] = "adamw"
    schedule: Literal["cosine", "constant"] = "cosine"
    sequence: int = Field(12, ge=2, le=256)
    freeze_encoder: bool = False
    channel_dropout: Share = 0.0
    most_channels: int | None = Field(None, ge=1)
    level_shift: float = Field(0.0, ge=0, le=10)
    mirror: tuple[Name, ...] = Field((), max_length=2)
    augmentations: tuple[str, ...] = Field((), max_length=8)
    mixup: str = "none"
    mixup_alpha: float = Field(0.2, ge=0.01, le=1000)
    personalise_steps: int = Field(0, ge=0, le=100_000)
    windows_per_step: Annotated[int, Field(ge=0), Since("0.2.0")] = 0
    """A site with more than `steps` times so many windows takes more steps, and smaller ones."""
    hard_negatives: Annotated[Share, Since("0.2.0")] = 0.0
    """The share of background windows that are drawn by how much they look like an event."""
    synthetic: Annotated[Share, Since("0.2.0")] = 0.0
    """The share of each batch that is synthetic seizures and artefacts."""
    invisible: Annotated[Share, Since("0.2.0")] = 0.0
    """The share of an event's windows that are taken not to show it in the channels at hand."""

    @property
    def most_steps(self) -> int:
        grown = min(self.steps * _MOST_GROWTH, _MOST_GROWN_STEPS) if self.windows_per_step else 0
        return max(self.steps, grown)


class Pretraining(Section):
    """Rounds that need no labels. They come before those of [federation]."""

    rounds: int = Field(0, ge=0, le=100_000)
    objective: str | None = None
    steps: int = Field(15, ge=1, le=100_000)
    batch_size: int = Field(128, ge=2, le=8192)
    learning_rate: float = Field(0.003, gt=0, le=1)
    weight_decay: float = Field(0.01, ge=0, le=10)
    augmentations: tuple[str, ...] = Field((), max_length=8)
    contrast: float = Field(0.0, ge=0, le=100)
    mask_share: float = Field(0.3, gt=0, lt=1)


class Adaptation(Section):
    """Sites that give no labels, but share averages of their windows for the others to mix with."""

    targets: tuple[Name, ...] = Field((), max_length=64)
    share: float = Field(0.1, gt=0, le=1)
    averaged: int = Field(10, ge=2, le=1000)

    def is_target(self, site: str) -> bool:
        return site.casefold() in map(str.casefold, self.targets)


class Sandwich(Section):
    """Private layers at each site, around a shared middle."""

    exchange: Literal["activations", "weights"] = "activations"
    alignment: Literal["deep-set", "mmd", "none"] = "deep-set"
    heads: Literal["private", "unified"] = "private"
    mmd_weight: float = Field(0.1, ge=0, le=1000)
    target: Name | None = None
    most_repeats: float = Field(50.0, gt=0)
    wait_s: float = Field(10.0, gt=0)


class Federation(Section):
    rounds: int = Field(20, ge=1, le=100_000)
    min_sites: int = Field(2, ge=1, le=4096)
    deadline_s: float = Field(600.0, gt=0)
    gather_s: float = Field(60.0, ge=0)
    max_wait_s: Annotated[float | None, Field(gt=0), Since("0.2.0")] = None
    """How long a round may stay below its quorum before the study fails."""
    holdout: Share | None = None
    strategy: str = "fedavg"
    weighting: Literal["equal", "size"] = "equal"
    fraction: float = Field(1.0, gt=0, le=1)
    clip_norm: float | None = Field(None, gt=0)
    proximal: float = Field(0.1, ge=0)
    server_learning_rate: float = Field(0.02, gt=0, le=10)
    trim: float = Field(0.2, ge=0, lt=0.5)
    max_staleness: int = Field(10, ge=0, le=100_000)
    bits: Literal[8, 32] = 32
    repeat_hours: float | None = Field(None, gt=0, le=100_000)

    @property
    def is_buffered(self) -> bool:
        """Whether a round closes at its quorum, and takes updates made for earlier ones."""
        return self.strategy == "fedbuff"


class Privacy(Section):
    secure_aggregation: bool | None = None
    """None leaves it to `coordinator submit`, which turns it on if it can."""
    epsilon: float | None = Field(None, ge=0.05, le=1000)
    delta: float = Field(1e-5, ge=1e-12, le=1e-3)
    unit: Literal["subject", "window"] = "subject"
    sample_rate: float | None = Field(None, ge=1e-6, le=1)
    gradient_norm: float = Field(0.1, ge=1e-6, le=1000)
    divisor: float = Field(10.0, ge=1e-3, le=1e9)
    public_start: Annotated[bool, Since("0.2.0")] = False
    """The study lead declares that the `start_from` model saw none of the sites' subjects."""

    @property
    def chance(self) -> float:
        """With which each subject, or window, is in a step."""
        return self.sample_rate or (0.25 if self.unit == "subject" else 0.02)


class Events(Section):
    """How the probability of one class becomes alarms."""

    label: Name
    smoothing_s: float = Field(3.0, ge=0, le=600)
    start_above: float = Field(0.8, gt=0, lt=1)
    end_below: float = Field(0.4, gt=0, lt=1)
    min_duration_s: float = Field(3.0, ge=0, le=3600)
    fade_in: Annotated[bool, Since("0.2.0")] = False
    """Whether smoothing starts from zero after a gap, so that one window cannot raise an alarm."""
    merge_s: Annotated[float, Field(ge=0, le=3600), Since("0.2.0")] = 0.0
    """An alarm outlasts a dip below `end_below` that is shorter than this."""
    refractory_s: Annotated[float, Field(ge=0, le=3600), Since("0.2.0")] = 0.0
    """How long after an alarm's end no other goes off."""
    false_alarms_per_day: Annotated[float, Field(ge=0, le=1000), Since("0.2.0")] = 0.0
    """The budget for which `start_above` and `smoothing_s` are calibrated; 0 for none."""
    expected_per_day: Annotated[float, Field(ge=0, le=1000), Since("0.2.0")] = 0.0
    """The false alarms that this very rule is known to give, for calibration to start from."""

    @model_validator(mode="after")
    def _has_hysteresis(self) -> Self:
        if self.end_below > self.start_above:
            raise ValueError("end_below must not be larger than start_above")
        if 0 < self.false_alarms_per_day < 0.001:
            raise ValueError("false_alarms_per_day must be 0.001 or more, or 0 for no budget")
        return self


Labels = dict[Name, tuple[str, ...] | Span]
"""Each class, and the event texts that mean it. A class with no text is all unlabelled time."""


class Study(Section):
    format: Literal[1] = 1
    name: Name
    task: str | None = None
    method: str
    seed: int = Field(0, ge=0, lt=2**32)
    labels: Labels = Field(max_length=64)
    signal: Signal = Signal()
    features: Features
    network: Network
    start_from: str | None = Field(None, pattern="^[0-9a-f]{64}$")
    """The SHA-256 of the model file whose weights the first round starts from."""
    pretraining: Pretraining = Pretraining()
    training: Training = Training()
    adaptation: Adaptation = Adaptation()
    sandwich: Sandwich | None = None
    federation: Federation = Federation()
    privacy: Privacy = Privacy()
    events: Events | None = None
    plugins: Annotated[dict[Name, Version], Field(max_length=33), Since("0.2.0")] = {}
    """The packages that give its network or features, each with its exact version."""

    @property
    def classes(self) -> tuple[str, ...]:
        return tuple(self.labels)

    @property
    def rounds(self) -> int:
        """Of both phases. They are numbered through, from 1."""
        return self.pretraining.rounds + self.federation.rounds

    @property
    def background(self) -> int | None:
        """The place of the class that is all unlabelled time."""
        return next((n for n, texts in enumerate(self.labels.values()) if texts == ()), None)

    @property
    def has_alarm_budget(self) -> bool:
        """Whether sites count alarms on their held-out subjects. With noise, no count leaves."""
        return bool(self.events and self.events.false_alarms_per_day and not self.privacy.epsilon)

    @property
    def splits(self) -> bool:
        """Whether the coordinator runs a part of the network in every training step."""
        return self.sandwich is not None and self.sandwich.exchange == "activations"

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.model_dump_json().encode()).hexdigest()

    @model_validator(mode="after")
    def _has_classes(self) -> Self:
        if len(self.labels) < 2:
            raise ValueError("labels needs two classes or more. For unlabelled time add other = []")
        if sum(texts == () for texts in self.labels.values()) > 1:
            raise ValueError("only one class under labels can be [], the unlabelled time")
        if self.events and self.events.label not in self.labels:
            raise ValueError(f"events.label must be one of the classes: {', '.join(self.labels)}")
        mirror = self.training.mirror
        if mirror and len({*mirror} & {*self.labels}) != 2:
            raise ValueError(
                f"training.mirror must be two of the classes: {', '.join(self.labels)}"
            )
        return self
