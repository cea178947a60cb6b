import mpmath as mp
import numpy as np
import pytest
import ufl
from harness import evaluate

import stable_ufl as su

pytestmark = pytest.mark.sample

#: Ours, the plain UFL, the exact function, and its slope.
FUNCTIONS = {
    "log1p": (su.log1p, lambda x: ufl.ln(1 + x), lambda x: mp.ln(1 + x)),
    "expm1": (su.expm1, lambda x: ufl.exp(x) - 1, lambda x: mp.exp(x) - 1),
    "log1p_minus_x": (su.log1p_minus_x, lambda x: ufl.ln(1 + x) - x, lambda x: mp.ln(1 + x) - x),
    "expm1_minus_x": (su.expm1_minus_x, lambda x: ufl.exp(x) - 1 - x, lambda x: mp.exp(x) - 1 - x),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_uniformly_accurate_with_two_derivatives(name, dtype):
    ours, plain, exact = FUNCTIONS[name]
    switches = np.outer([-0.5, 1], 1 + np.array([-1e-6, 0, 1e-6])).ravel()
    grid = [
        -np.geomspace(1e-15, 0.999, 100),
        np.geomspace(1e-15, 60, 100),
        np.linspace(-0.99, 3, 200),
    ]
    x = np.concatenate([*grid, switches]).astype(dtype)

    def quantities(x):
        slope = ufl.diff(ours(x), x)
        return {0: ours(x), 1: slope, 2: ufl.diff(slope, x), "plain": plain(x)}

    found = evaluate(quantities, x)
    reference = np.array([list(mp.diffs(exact, float(value), 2)) for value in x], dtype=float).T
    eps = np.finfo(dtype).eps
    for order, limit in enumerate([8, 32, 32]):
        assert abs(found[order] / reference[order] - 1).max() <= limit * eps
    assert abs(found["plain"] / reference[0] - 1).max() > 1e4 * eps


def test_zero_and_far_arguments(dtype):
    def quantities(x):
        return {
            "value": su.expm1(x),
            "slope": ufl.diff(su.expm1_minus_x(x), x),
            "log": su.log1p(-x),
        }

    found = evaluate(quantities, np.array([0, -1e4], dtype))
    assert found["value"].tolist() == found["slope"].tolist() == [0, -1]
    assert found["log"] == pytest.approx([0, np.log(10001)])


def test_numbers_give_numbers():
    assert float(su.log1p_minus_x(1e-20)) == pytest.approx(-5e-41, rel=1e-15, abs=0)


@pytest.mark.parametrize(
    ("x", "error"), [(float("nan"), ValueError), (ufl.Identity(2), ValueError), ("1", TypeError)]
)
def test_bad_arguments(x, error):
    with pytest.raises(error, match="scalar"):
        su.log1p(x)
