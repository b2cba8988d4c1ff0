"""MontageFL's Stream B: each region's covariances over the half-overlapping seconds of a window.

Masry, Shahin and Karraz, "MontageFL", supplement. Their epoch is our window, and their windows
are called seconds here.
"""

from dataclasses import dataclass

import numpy as np

from nasion_edge.features.arithmetic.covariance import among, diagonals, products
from nasion_edge.features.arithmetic.moments import TINY, moments, row_means
from nasion_edge.features.arithmetic.segments import half_overlapping
from nasion_edge.features.spatial.regions import RegionalSet
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Bools, Floats
from nasion_protos.base.errors import InputError
from nasion_protos.study.schema import Study

_SHRINKAGE = 0.1
_SHORTEST_WINDOW_S = 2.0
_ROUNDING_NOISE = 1e-5  # of entries near 1; a ratio to anything smaller would amplify it

_FEATURES = (
    "diagonal_mean",
    "diagonal_sd",
    "diagonal_median",
    "diagonal_iqr",
    "diagonal_change",
    "pair_mean",
    "pair_sd",
    "pair_size",
    "pair_change",
    "coupling",
    "pair_to_coupling",
    "eigenvalue_ratio",
    "diagonal_kurtosis",
    "diagonal_max",
)


class StreamB(RegionalSet):
    @classmethod
    def features(cls, study: Study) -> tuple[str, ...]:
        if study.signal.window_s < _SHORTEST_WINDOW_S:
            raise InputError(
                f'features.sets: "stream-b" compares the seconds within a window, which '
                f"{study.signal.window_s:g} s is too short for. "
                f"Set signal.window_s to {_SHORTEST_WINDOW_S:g} or more; the paper uses 4."
            )
        return _FEATURES

    def of_region(self, batch: WindowBatch, inside: Bools) -> Floats:
        matrices = batch.shared(_Matrices(self.study.features.scale))
        rows, outside = matrices[:, :, inside], batch.present & ~inside
        found = _of_diagonal(diagonals(matrices)[..., inside].astype(np.float64))
        if inside.sum() > 1:
            found |= _of_pairs(among(matrices, inside).astype(np.float64))
        if outside.any():
            coupling = np.abs(rows[..., outside]).mean(axis=(1, 2, 3), dtype=np.float64)
            found["coupling"] = coupling
            divisor = np.where(coupling > _ROUNDING_NOISE, coupling, np.nan)
            found["pair_to_coupling"] = found.get("pair_size", np.nan) / divisor
        undefined = np.full(len(matrices), np.nan)
        return np.stack([found.get(name, undefined) for name in _FEATURES], axis=1)


@dataclass(frozen=True)
class _Matrices:
    """(windows, seconds, layout, layout): 0.9 Σ + 0.1 I, of the z-scored channels."""

    scale: str

    def __call__(self, batch: WindowBatch) -> Floats:
        seconds = half_overlapping(batch, batch.signal.rate_hz)
        samples = seconds.cut(batch.span)
        distinct = products(samples - row_means(samples)[..., None]) / seconds.length
        matrices = distinct[seconds.members.T]
        per_second = self.scale == "window"
        variances = diagonals(matrices) if per_second else batch.shared(moments).variance[:, None]
        factors = np.sqrt((1 - _SHRINKAGE) / (variances + TINY)).astype(np.float32)
        matrices *= factors[..., :, None]
        matrices *= factors[..., None, :]
        if per_second:
            diagonals(matrices)[...] = 1  # exactly, so that no statistic measures rounding noise
        else:
            diagonals(matrices)[...] += _SHRINKAGE
        return matrices


def _of_diagonal(entries: Floats) -> dict[str, Floats]:
    """From (windows, seconds, channels)."""
    ordered = np.sort(entries.reshape(len(entries), -1))
    lower, median, upper = np.quantile(ordered, [0.25, 0.5, 0.75], axis=1)
    mean = ordered.mean(axis=1)
    squares = (ordered - mean[:, None]) ** 2
    variance = squares.mean(axis=1)
    kurtosis = (squares**2).mean(axis=1) / (variance**2 + _ROUNDING_NOISE**8) - 3
    return {
        "diagonal_mean": mean,
        "diagonal_sd": np.sqrt(variance),
        "diagonal_median": median,
        "diagonal_iqr": upper - lower,
        "diagonal_change": _mean_change(entries),
        "diagonal_kurtosis": np.where(variance > _ROUNDING_NOISE**2, kurtosis, 0),
        "diagonal_max": ordered[:, -1],
    }


def _of_pairs(block: Floats) -> dict[str, Floats]:
    """From a region's (windows, seconds, channels, channels)."""
    rows, columns = np.triu_indices(block.shape[-1], k=1)
    entries = block[..., rows, columns]
    eigenvalues = np.linalg.eigvalsh(block.mean(axis=1))
    return {
        "pair_mean": entries.mean(axis=(1, 2)),
        "pair_sd": entries.std(axis=(1, 2)),
        "pair_size": np.abs(entries).mean(axis=(1, 2)),
        "pair_change": _mean_change(entries),
        "eigenvalue_ratio": eigenvalues[:, -1] / eigenvalues[:, -2],
    }


def _mean_change(entries: Floats) -> Floats:
    return np.abs(np.diff(entries, axis=1)).mean(axis=(1, 2))
