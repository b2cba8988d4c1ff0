"""A study together with the inputs that its features give, and a model's description of itself."""

from typing import Literal

from nasion_protos.study import Section, Study

Columns = dict[str, tuple[str, ...]]
"""The column names of each input: "channels", "pairs" or "vector". NaN marks absent values."""

POSITIONS = "positions"
"""The one input that is no feature: (windows, channels, 3) places on the unit sphere."""

CHANNEL_AXES = {"channels": 1, "pairs": 2, "vector": 0, POSITIONS: 1}
"""How many axes of each input, after the windows', have one entry per channel."""

CARD_KEY = "nasion"
MODEL_FORMAT = 1


class Plan(Section):
    """Enough to build the network without knowing how features are computed."""

    study: Study
    columns: Columns


class ModelCard(Plan):
    """The JSON in a model file's metadata, under CARD_KEY."""

    format: Literal[1] = 1
    round: int
    sites: int
