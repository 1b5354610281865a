import numpy as np
import pytest
import torch
from scipy.special import erf

from tests.helpers import assert_close, tensor
from torchgradent.maths.moments import Moments, Slopes, combine
from torchgradent.maths.saturation import (
    HINGE,
    PLAIN,
    SWITCH,
    activate,
    activated_moments,
    activation_slope,
)

ACTIVATIONS = {
    PLAIN: (lambda w: w, np.ones_like),
    SWITCH: (erf, lambda w: 2 / np.sqrt(np.pi) * np.exp(-(w**2))),
    HINGE: (
        lambda w: (w + w * erf(w) + np.exp(-(w**2)) / np.sqrt(np.pi)) / 2,
        lambda w: (1 + erf(w)) / 2,
    ),
}


@pytest.mark.parametrize("kind", ACTIVATIONS)
@pytest.mark.parametrize(("mean", "sd"), [(0.3, 1e-3), (-1.0, 0.5), (2.0, 1.0), (5.0, 20.0)])
def test_moments_match_direct_integration(mean, sd, kind):
    # w = mean + sd z, and its gradient is m + b z + independent noise of covariance C.
    m, b, C = (
        np.array([2.0, -1.0]),
        sd * np.array([0.7, 1.5]),
        sd**2 * np.array([[1, 0.3], [0.3, 2]]),
    )
    z = np.linspace(-9, 9, 200_001)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    u, slope = (f(mean + sd * z) for f in ACTIVATIONS[kind])
    assert_close(activate(tensor(mean + sd * z), torch.tensor(kind)), u, 1e-9, 1e-12)
    assert_close(activation_slope(tensor(mean + sd * z), torch.tensor(kind)), slope, 1e-9, 1e-12)
    gradient = slope[:, None] * (m + b * z[:, None])
    expected = np.cov(np.c_[u, gradient].T, aweights=weights, bias=True)

    slopes = Slopes(*(tensor(t)[None] for t in (m, 2 * sd * b, C + np.outer(b, b))))
    ours = activated_moments(Moments(tensor([mean]), tensor([sd**2]), slopes), torch.tensor(kind))
    ours = combine(lambda field: field[0], ours)
    assert_close(ours.mean, weights @ u)
    assert_close(ours.variance, expected[0, 0])
    assert_close(ours.slopes.mean, weights @ gradient)
    assert_close(ours.slopes.variance_gradient, 2 * expected[0, 1:], 1e-5)
    assert_close(ours.slopes.covariance, expected[1:, 1:] + (weights @ slope**2) * C)
