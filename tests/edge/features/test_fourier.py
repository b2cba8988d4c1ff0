import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from nasion_edge.features.arithmetic.fourier import magnitudes


@given(st.integers(1, 64).map(lambda n: 16 * n) | st.integers(4, 600), st.floats(0, 1))
def test_magnitudes_are_those_of_numpys_transform_in_float64(length, share):
    samples = np.random.default_rng(length).normal(size=(3, 2, length))
    found = np.empty((3, 2, 1 + round(share * min(length // 2, 140))), np.float32)
    magnitudes(samples.astype(np.float32), out=found)
    assert_allclose(found, np.abs(np.fft.rfft(samples))[..., : found.shape[-1]], atol=1e-4)
