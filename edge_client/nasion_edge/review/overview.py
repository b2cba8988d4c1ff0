"""The trends of a span, cut down to the columns of a screen."""

import base64
from typing import Any

import numpy as np

from nasion_edge.review.analysis import Analysis
from nasion_edge.review.trends import column_edges
from nasion_protos.base.arrays import Floats


def overview(analysis: Analysis, from_s: float, to_s: float, columns: int) -> dict[str, Any]:
    """A column keeps its highest probability, so that a short event stays in sight."""
    trends, found = analysis.trends, analysis.detection
    edges_s, decibels = trends.spectrogram(from_s, to_s, columns)
    margins = trends.margins(edges_s)
    edges = column_edges(from_s, to_s, columns, found.step_s, len(found.probability))
    own, starts = slice(edges[0], edges[-1]), edges[:-1] - edges[0]
    poor = found.poor[own].sum(axis=1) / found.poor.shape[1]
    has_signal = (poor > 0) | ~np.isnan(found.probability[own])
    with np.errstate(invalid="ignore"):
        poor_share = np.add.reduceat(poor, starts) / np.add.reduceat(has_signal, starts, dtype=int)
    return {
        "edges_s": packed(edges_s),
        "sides": [
            {"name": name, "rows": [row.name for row in rows]}
            | {"decibels": packed(decibels[:, side]), "margins_uv": packed(margins[:, side])}
            for side, (name, rows) in enumerate(trends.sides.items())
        ],
        "model_edges_s": packed(edges * found.step_s),
        "probability": packed(np.fmax.reduceat(found.smoothed()[own], starts)),
        "poor_share": packed(poor_share),
    }


def packed(values: Floats) -> str:
    """As 32-bit floats, which keep NaN."""
    return base64.b64encode(np.asarray(values, "<f4").tobytes()).decode()
