import numpy as np
import pytest
from scipy.special import erf

from tests.helpers import assert_close, tensor
from torchgradent.maths.moments import Moments, Slopes
from torchgradent.maths.saturation import erf_moments


@pytest.mark.parametrize(("mean", "sd"), [(0.3, 1e-3), (-1.0, 0.5), (2.0, 1.0), (5.0, 20.0)])
def test_moments_match_direct_integration(mean, sd):
    # w = mean + sd z, and its gradient is m + b z + independent noise of covariance C.
    m, b, C = (
        np.array([2.0, -1.0]),
        sd * np.array([0.7, 1.5]),
        sd**2 * np.array([[1, 0.3], [0.3, 2]]),
    )
    z = np.linspace(-9, 9, 200_001)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    u, slope = erf(mean + sd * z), 2 / np.sqrt(np.pi) * np.exp(-((mean + sd * z) ** 2))
    gradient = slope[:, None] * (m + b * z[:, None])
    expected = np.cov(np.c_[u, gradient].T, aweights=weights, bias=True)

    slopes = Slopes(tensor(m), tensor(2 * sd * b), tensor(C + np.outer(b, b)))
    ours = erf_moments(Moments(tensor(mean), tensor(sd**2), slopes))
    assert_close(ours.mean, weights @ u)
    assert_close(ours.variance, expected[0, 0])
    assert_close(ours.slopes.mean, weights @ gradient)
    assert_close(ours.slopes.variance_gradient, 2 * expected[0, 1:])
    assert_close(ours.slopes.covariance, expected[1:, 1:] + (weights @ slope**2) * C)
