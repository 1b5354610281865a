import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from tests.helpers import assert_close, randn, tensor
from torchgradent import GradientPosterior
from torchgradent.maths.norm_tails import log_entropy

METHODS = ["isotropic", "exact"]


def isotropic(norm, d, sd=1.0):
    mean = torch.full((d,), norm / d**0.5, dtype=torch.float64)
    return GradientPosterior(mean, sd**2 * torch.eye(d, dtype=torch.float64))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("d", [1, 2, 3, 8, 20])
@pytest.mark.parametrize("norm", [0.0, 0.1, 2.0, 30.0, 1000.0])
def test_tails_match_scipy(method, d, norm):
    L = np.array([1e-3, 0.3, 1.0, *(np.hypot(norm, d**0.5) + np.linspace(-0.99, 8, 30))])
    law = stats.ncx2(d, norm**2) if norm else stats.chi2(d)
    tails = isotropic(norm, d).log_norm_tails(tensor(L), method)
    assert_close(tails.below.exp(), law.cdf(L**2), 1e-6, 1e-100)
    near = norm - 20 < L  # SciPy's survival function overflows far below the mean.
    assert_close(tails.above.exp()[near], law.sf(L[near] ** 2), 1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("norm", "L"), [(0, 50), (3, 1e3), (1e3, 3), (1e5, 2e5), (2e5, 1e5), (40, 0.01)]
)
def test_log_tails_far_beyond_underflow(method, norm, L):
    tails = isotropic(norm, 1).log_norm_tails(L, method)
    if norm < L:
        assert_close(
            tails.above, np.logaddexp(special.log_ndtr(norm - L), special.log_ndtr(-norm - L))
        )
    else:
        a, b = special.log_ndtr(L - norm), special.log_ndtr(-L - norm)
        assert_close(tails.below, a + np.log1p(-np.exp(b - a)))
    assert -torch.inf < log_entropy(tails) < -500


def two_dimensional_tail(mean, sd, L):
    """Integrates the first coordinate's normal tails over the second, the less certain first."""

    def inside(angle):
        x, reach = L * np.sin(angle), L * np.cos(angle)
        within = stats.norm.cdf(reach, mean[0], sd[0]) - stats.norm.cdf(-reach, mean[0], sd[0])
        return stats.norm.pdf(x, mean[1], sd[1]) * within * reach

    marks = np.arcsin(np.clip((mean[1] + sd[1] * np.array([-8, -3, 0, 3, 8])) / L, -1, 1))
    return 1 - integrate.quad(inside, marks[0], marks[-1], points=marks[1:-1], epsabs=1e-10)[0]


@pytest.mark.parametrize("seed", range(25))
def test_exact_tail_matches_integration(seed):
    rng = np.random.default_rng(seed)
    sd = np.array([1.0, 10 ** rng.uniform(-4, 0)])
    mean = rng.normal(size=2) * 10 ** rng.uniform(-1, 1.5, 2)
    L = np.linalg.norm(mean + sd * rng.normal(size=2))
    rotation = stats.ortho_group.rvs(2, random_state=seed)
    gradient = GradientPosterior(tensor(rotation @ mean), tensor(rotation * sd**2 @ rotation.T))
    assert_close(gradient.prob_norm_exceeds(L, "exact"), two_dimensional_tail(mean, sd, L), 0, 1e-7)


@pytest.mark.parametrize("L", [0.0, 1.0, 1.99, 2.01, 2.3, 5.0])
def test_exact_tail_of_a_singular_covariance(L):
    rotation = torch.linalg.qr(randn(20, 3, 3)).Q  # Each leaves its own rounding errors.
    covariance = rotation * tensor([0.49, 0, 0]) @ rotation.mT
    gradient = GradientPosterior(rotation @ tensor([0.5, 1.2, 1.6]), covariance)
    reach = max(L**2 - 4, 0) ** 0.5
    expected = stats.norm.sf(reach, 0.5, 0.7) + stats.norm.cdf(-reach, 0.5, 0.7)
    assert_close(gradient.prob_norm_exceeds(L, "exact"), [expected] * 20, 0, 1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_no_uncertainty_gives_a_step(method):
    probability = isotropic(2.0, 2, sd=0.0).prob_norm_exceeds(tensor([0, 1.9, 2.1]), method)
    assert probability.tolist() == [1, 1, 0]
    assert isotropic(0.0, 2, sd=0.0).prob_norm_exceeds(1.0, method) == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("root", [randn(3, 3), torch.eye(3, dtype=torch.float64)])
def test_derivatives_match_finite_differences(method, root):
    def tails(mean, root, L):
        return GradientPosterior(mean, root @ root.T).log_norm_tails(L, method)

    arguments = (randn(3, seed=2), root.clone(), tensor([0.5, 2.0, 9.0]))
    assert torch.autograd.gradcheck(tails, [a.requires_grad_() for a in arguments])


def test_scale_changes_the_coordinates():
    root, scale = randn(5, 2, 2), tensor([1e-9, 1e6])
    unit = GradientPosterior(randn(5, 2), root @ root.mT)
    raw = GradientPosterior(unit.mean / scale, unit.covariance / scale.outer(scale))
    assert_close(raw.prob_norm_exceeds(1.0, scale=scale), unit.prob_norm_exceeds(1.0))


def test_entropy_is_in_nats():
    gradient, L = isotropic(2.0, 2), tensor([0.1, 1.0, 2.0, 6.0])
    p = stats.ncx2.sf(L.numpy() ** 2, 2, 4.0)
    assert_close(log_entropy(gradient.log_norm_tails(L)).exp(), stats.bernoulli.entropy(p))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"threshold": -1.0}, ">= 0"),
        ({"threshold": torch.nan}, "finite"),
        ({"threshold": 1.0, "method": "imhof"}, "one of"),
        ({"threshold": 1.0, "scale": [1.0]}, "2 positive"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        isotropic(1.0, 2).prob_norm_exceeds(**arguments)
