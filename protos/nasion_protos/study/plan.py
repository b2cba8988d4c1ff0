"""A study together with the inputs that its features give, and a model's description of itself."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from nasion_protos.study.schema import Events, Section, Study
from nasion_protos.study.versions import Since

Columns = dict[str, tuple[str, ...]]
"""The column names of each input: "channels", "pairs", "vector" or SAMPLES. NaN marks absence."""

POSITIONS = "positions"
"""The one input that is no feature: (windows, channels, 3) places on the unit sphere."""

SAMPLES = "samples"
"""(windows, channels, samples). All its values count as one column."""

CHANNEL_AXES = {"channels": 1, "pairs": 2, "vector": 0, SAMPLES: 1, POSITIONS: 1}
"""How many axes of each input, after the windows', have one entry per channel."""

CARD_KEY = "nasion"
MODEL_FORMAT = 2
"""A model that uses nothing which format 2 added is still written in format 1."""


class Plan(Section):
    """Enough to build the network without knowing how features are computed."""

    study: Study
    columns: Columns

    def shapes(self, channels: int) -> dict[str, tuple[int, ...]]:
        """Of one window of each feature input."""
        widths = {name: len(columns) for name, columns in self.columns.items()}
        if SAMPLES in widths:
            widths[SAMPLES] = self.study.signal.window_samples
        return {name: (*[channels] * CHANNEL_AXES[name], width) for name, width in widths.items()}


class AlarmScores(Section):
    """Of one alarm rule. False alarms are counted as SzCORE does."""

    hours: float = Field(gt=0)
    events: int = Field(ge=0)
    caught: int = Field(ge=0)
    false_alarms: int = Field(ge=0)
    mean_delay_s: float | None
    delay_sd_s: float | None


class Calibration(Section):
    """The alarm rule that was chosen for a budget, and its scores on the EEG that chose it."""

    rule: Events
    scores: AlarmScores
    is_local: bool = False
    """Whether one site chose it on its own EEG, after the study."""


class ModelCard(Plan):
    """The JSON in a model file's metadata, under CARD_KEY."""

    format: Literal[1, 2] = 1
    part: Literal["whole", "middle"] = "whole"
    """The middle of a sandwich runs only between a site's own layers."""
    round: int
    sites: int
    calibration: Annotated[Calibration | None, Since("0.2.0")] = None

    @property
    def running_study(self) -> Study:
        """The study, with the alarm rule that this model runs by."""
        return with_rule(self.study, self.calibration)

    @model_validator(mode="after")
    def _calibrates_its_own_events(self) -> Self:
        label = self.study.events and self.study.events.label
        if self.calibration and self.calibration.rule.label != label:
            raise ValueError("its calibration is for another class than its study's events")
        return self


def with_rule(study: Study, calibration: Calibration | None) -> Study:
    return study.model_copy(update={"events": calibration.rule}) if calibration else study
