"""A study together with the inputs that its features give, and a model's description of itself."""

from typing import Literal

from nasion_protos.study.schema import Section, Study

Columns = dict[str, tuple[str, ...]]
"""The column names of each input: "channels", "pairs", "vector" or SAMPLES. NaN marks absence."""

POSITIONS = "positions"
"""The one input that is no feature: (windows, channels, 3) places on the unit sphere."""

SAMPLES = "samples"
"""(windows, channels, samples). All its values count as one column."""

CHANNEL_AXES = {"channels": 1, "pairs": 2, "vector": 0, SAMPLES: 1, POSITIONS: 1}
"""How many axes of each input, after the windows', have one entry per channel."""

CARD_KEY = "nasion"
MODEL_FORMAT = 1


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


class ModelCard(Plan):
    """The JSON in a model file's metadata, under CARD_KEY."""

    format: Literal[1] = 1
    part: Literal["whole", "middle"] = "whole"
    """The middle of a sandwich runs only between a site's own layers."""
    round: int
    sites: int
