from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nasion_protos.wire.fixed_point import (
    SITE_LIMIT,
    VALUE_LIMIT,
    WEIGHT_LIMIT,
    from_fixed,
    to_fixed,
)

VALUES = st.floats(-VALUE_LIMIT, VALUE_LIMIT, width=32)


@given(st.lists(st.tuples(VALUES, st.integers(1, WEIGHT_LIMIT)), min_size=1, max_size=20))
def test_a_weighted_mean_is_as_exact_as_float32_or_within_half_a_step(sites):
    total = sum(weight * to_fixed(np.float32([value])) for value, weight in sites)
    divisor = sum(weight for _, weight in sites)
    exact = sum(Fraction(value) * weight for value, weight in sites) / divisor
    np.testing.assert_allclose(from_fixed(total, divisor), float(exact), rtol=2**-23, atol=2**-23)


@pytest.mark.parametrize("value", [VALUE_LIMIT, -VALUE_LIMIT])
def test_the_most_sites_with_the_largest_values_and_weights_do_not_overflow(value):
    total = np.sum(WEIGHT_LIMIT * to_fixed(np.full(SITE_LIMIT, value, np.float32)), keepdims=True)
    assert from_fixed(total, WEIGHT_LIMIT * SITE_LIMIT) == value
