"""Each node's best power at a price, from -30 to 60 dB."""

import jax
import mpmath
import numpy as np
import pytest

from marc_jax.model.protocols import get_protocol
from tests.support import ALL_PROTOCOLS, effective_snr

pytestmark = pytest.mark.accuracy


def draws(count):
    """Three values from -30 to 60 dB, some 0, exact in float32."""
    rng = np.random.default_rng(0)
    values = 10 ** rng.uniform(-3, 6, (3, count)) * (rng.random((3, count)) > 0.05)
    return values.astype(np.float32).astype(np.float64)


@pytest.mark.parametrize("node", ["source", "relay"])
@pytest.mark.parametrize("protocol", ALL_PROTOCOLS)
def test_response_meets_the_optimality_conditions(protocol, node, dtype):
    """The marginal rate is at least the price just below the response, and at most the price just above."""
    u, v, w = values = draws(20_000)
    power, slope = jax.jit(getattr(get_protocol(protocol), f"{node}_response"))(*values.astype(dtype))
    power = np.asarray(power, np.float64)
    assert (power >= 0).all() and (np.asarray(slope) >= 0).all()

    def marginal(x):
        x = x + 1e-40j  # The complex step differentiates without cancellation.
        snrs = (u * x, v * x, w + 0j) if node == "source" else (u + 0j, v + 0j, w * x)
        snr = effective_snr(protocol, *snrs)
        return snr.imag / 1e-40 / (1 + snr.real)

    tolerance = 1e-4 if dtype == np.float32 else 1e-9
    assert (marginal(power * (1 + tolerance) + 1e-30) <= 1 + tolerance).all()
    assert (marginal(power * (1 - tolerance))[power > 0] >= 1 - tolerance).all()


@pytest.mark.parametrize("protocol", ["af", "cf"])
def test_source_response_is_the_cubics_root(protocol, dtype):
    values = draws(150)
    values = values[:, (values > 0).all(0)]
    power = jax.jit(get_protocol(protocol).source_response)(*values.astype(dtype)).power
    expected = []
    with mpmath.workdps(60):
        for a, b, C in (map(mpmath.mpf, column) for column in values.T):
            V = C + 1
            if protocol == "af":
                cubic = [a * b * b, b * (V * (2 * a + b) - a * b), V * (a * V + b * (C + 2) - 2 * a * b)]
                cubic.append(V * ((1 - a) * V - b * C))
            else:
                s, m = a + b, a + b / V
                cubic = [a * s * m, a * s + a * m + s * m - a * s * m, a + s + m - 2 * a * s, 1 - a - s + m]
            companion = mpmath.matrix([[-term / cubic[0] for term in cubic[1:]], [1, 0, 0], [0, 1, 0]])
            roots = mpmath.eig(companion, right=False)
            expected.append(float(max([0] + [root.real for root in roots if abs(root.imag) < 1e-30])))
    np.testing.assert_allclose(power, expected, rtol=1e-4 if dtype == np.float32 else 1e-11)


@pytest.mark.parametrize("node", ["source", "relay"])
@pytest.mark.parametrize("protocol", ALL_PROTOCOLS)
def test_slope_is_the_derivative_in_the_water_level(protocol, node):
    values = 10 ** np.random.default_rng(1).uniform(-1, 3, (3, 500))
    respond = jax.jit(getattr(get_protocol(protocol), f"{node}_response"))
    is_gain = np.array([[1], [1], [0]] if node == "source" else [[0], [0], [1]])
    above, below = (level * respond(*values * level**is_gain).power for level in (1 + 1e-6, 1 - 1e-6))
    np.testing.assert_allclose(respond(*values).slope, (above - below) / 2e-6, rtol=1e-5, atol=1e-7)
