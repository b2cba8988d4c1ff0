"""The sets that have a value for every pair of channels."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from nasion_edge.features.arithmetic.covariance import (
    among,
    covariances,
    diagonals,
    products,
    shrink,
)
from nasion_edge.features.arithmetic.moments import TINY
from nasion_edge.features.arithmetic.riemann import logarithm
from nasion_edge.features.arithmetic.spectra import pass_band, power_spectra, require_spectrum
from nasion_edge.features.feature_set import FeatureSet
from nasion_edge.signal.windows import WindowBatch
from nasion_protos.base.arrays import Floats
from nasion_protos.study.schema import Study

_LEAST_UNEXPLAINED = 1e-5  # 1 − ρ²; below this, float32 samples cannot tell two channels apart
_WEAKEST_EDGE = 1e-6  # so that normalising does not turn rounding noise into a graph


@dataclass(frozen=True)
class LogCovariances:
    """For `batch.shared`: (windows, present, present) logarithms of the shrunk covariances."""

    shrinkage: float

    def __call__(self, batch: WindowBatch) -> Floats:
        return logarithm(shrink(_present_covariances(batch), weight=self.shrinkage))


class PairSet(FeatureSet):
    """Works on the channels present alone, so that absent ones cannot touch a value."""

    axis = "pairs"

    @abstractmethod
    def matrices(self, batch: WindowBatch) -> list[Floats]:
        """For each column, (windows, present, present)."""

    def compute(self, batch: WindowBatch) -> Floats:
        size, rows = len(self.layout), np.flatnonzero(batch.present)
        shape = (len(batch.onsets_s), size, size, len(self.columns(self.study)))
        values = np.full(shape, np.nan, np.float32)
        if len(rows):
            values[:, rows[:, None], rows] = np.stack(self.matrices(batch), axis=-1)
        return values


class Covariance(PairSet):
    on_diagonal = ("shrunk",)

    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        return ("shrunk", "correlation")

    def matrices(self, batch: WindowBatch) -> list[Floats]:
        shrunk = shrink(_present_covariances(batch), weight=self.study.features.shrinkage)
        return [shrunk, batch.shared(_correlations)]


class LogCovariance(PairSet):
    on_diagonal = ("entry",)

    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        return ("entry",)

    def matrices(self, batch: WindowBatch) -> list[Floats]:
        return [batch.shared(LogCovariances(self.study.features.shrinkage))]


class MutualInformation(PairSet):
    """−½ ln(1 − ρ²), as between Gaussian signals. A channel's with itself is infinite: masked."""

    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        return ("gaussian",)

    def matrices(self, batch: WindowBatch) -> list[Floats]:
        unexplained = 1 - batch.shared(_correlations) ** 2
        information = -np.log(np.maximum(unexplained, _LEAST_UNEXPLAINED)) / 2
        diagonals(information)[...] = np.nan
        return [information]


class RiemannAdjacency(PairSet):
    """The off-diagonal entries of the matrix logarithm, over the largest of them in size."""

    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        return ("weight",)

    def matrices(self, batch: WindowBatch) -> list[Floats]:
        edges = batch.shared(LogCovariances(self.study.features.shrinkage)).copy()
        diagonals(edges)[...] = 0
        return [edges / np.abs(edges).max(axis=(1, 2), keepdims=True, initial=_WEAKEST_EDGE)]


class SpearmanAdjacency(PairSet):
    """The rank correlation between the channels' spectra in the pass band."""

    @classmethod
    def columns(cls, study: Study) -> tuple[str, ...]:
        require_spectrum(study.signal)
        return ("weight",)

    def matrices(self, batch: WindowBatch) -> list[Floats]:
        from scipy.stats import rankdata  # 35 MB, which no other set needs

        spectra = batch.shared(power_spectra)[..., pass_band(batch.signal)][:, batch.present]
        centred_ranks = rankdata(spectra, axis=-1) - (spectra.shape[-1] + 1) / 2
        edges = _normalised(products(centred_ranks))
        diagonals(edges)[...] = 0
        return [edges]


def _present_covariances(batch: WindowBatch) -> Floats:
    return among(batch.shared(covariances), batch.present)


def _correlations(batch: WindowBatch) -> Floats:
    return _normalised(_present_covariances(batch))


def _normalised(matrices: Floats) -> Floats:
    """Covariances -> correlations. Those of a flat channel are 0."""
    sd = np.sqrt(diagonals(matrices) + TINY)
    return np.clip(matrices / (sd[:, :, None] * sd[:, None, :]), -1, 1)
