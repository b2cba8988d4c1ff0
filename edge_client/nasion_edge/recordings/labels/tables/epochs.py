"""Label tables with a row for each epoch, as sleep is scored."""

import math
import re
from collections.abc import Sequence

import numpy as np

from nasion_edge.recordings.labels.markers import occurrences
from nasion_edge.recordings.recording import Event
from nasion_protos.base.text import folded

_STAGE = re.compile(r"(sleep.?)?(stage.?)?(w|wake|awake|wach|[ns][1-4]|n?rem ?[1-4]?|r|mt|sws)")
_USUAL_LENGTHS_S = (30, 20, 60, 15, 10, 5, 4, 2, 1)
_LONGEST_S = 300.0
_ROUNDING_S = 0.011
_MANY_ROWS = 10


def epoch_length_s(markers: Sequence[Event]) -> float | None:
    """The spacing of markers that are evenly spaced epochs, and not events that chance to be."""
    steps_s = np.diff(sorted(marker.onset_s for marker in markers))
    if not len(steps_s) or not _ROUNDING_S < (step_s := float(steps_s.min())) <= _LONGEST_S:
        return None
    texts = {folded(marker.label) for marker in markers}
    if 2 * sum(bool(_STAGE.fullmatch(folded(each.label))) for each in markers) > len(markers):
        # A scorer may skip epochs.
        steps = steps_s / step_s
        fits = np.abs(steps - np.rint(steps)).max() * step_s <= _ROUNDING_S
        return round(step_s, 6) if fits and np.median(steps) < 1.5 else None
    from_the_start = min(marker.onset_s for marker in markers) < step_s
    enough = len(markers) >= (3 if from_the_start else _MANY_ROWS) and len(texts) > 1
    unpaired = all(each.lacks == "duration" for each in occurrences(markers))
    return round(step_s, 6) if enough and unpaired and np.ptp(steps_s) <= _ROUNDING_S else None


def length_that_fills_s(epochs: int, duration_s: float) -> float | None:
    """The usual length of which this many epochs make up the recording, but for a last part."""
    counts = ((each, duration_s / each) for each in _USUAL_LENGTHS_S)
    return next((each for each, n in counts if math.floor(n) <= epochs <= math.ceil(n)), None)
