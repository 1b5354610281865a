"""What keeps warm chains sound: fresh values on the flats, and a limit on a hinge's spread."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.helpers import assert_close, tensor
from torchgradent.inference.hidden import Chains, Problem
from torchgradent.inference.hyperprior import FLAT
from torchgradent.maths.saturation import HINGE, PLAIN, SWITCH, activate
from torchgradent.training.imputation import impute
from torchgradent.training.recipe import RECIPES
from torchgradent.training.saturated import redraw_saturated
from torchgradent.training.schedule import Kind

X = np.array([-0.5, -0.3, -0.1, 0.05, 0.3, 0.5])
W = np.array([-9.0, -30.0, -6.0, 1.0, 12.0, 5.0])
PRESET = RECIPES["default"]


def problem_and_chains(kind, count, scale=1.0):
    """The first node is of this kind and the second is plain. Both have the values `W`."""
    x = tensor(X)[:, None]
    hidden = replace(PRESET.hidden, roughness=None).build(0, 1, False, x)
    output = PRESET.output.build(2, 0, False, x)
    chains = Chains(
        W=scale * tensor(W).repeat(count, 2, 1),
        switch=torch.tensor([kind, PLAIN]).repeat(count, 1),
        hidden=tensor([400 * scale**2, 1e-9, 0.25]).log().repeat(count, 2, 1),
        output=output.centre.repeat(count, 1),
    )
    return Problem(x, x.sign(), None, hidden, output, width=2, connected=False), chains


def by_rejection(free):
    """Draws of the `free` values given the others, as they are and on the same flats."""
    K = 400 * np.exp(-((X[:, None] - X) ** 2) / (2 * 0.25**2))
    gain = K[free][:, ~free] @ np.linalg.inv(K[~free][:, ~free])
    mean, covariance = gain @ W[~free], K[free][:, free] - gain @ K[~free][:, free]
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 400_000)
    return draws, draws[(draws * np.sign(W[free]) > 4).all(1)]


@pytest.mark.parametrize(("kind", "free"), [(SWITCH, abs(W) > 4), (HINGE, W < -4)])
def test_values_on_a_flat_are_drawn_from_their_truncated_normal(kind, free):
    problem, chains = problem_and_chains(kind, 4000)
    first, second = redraw_saturated(problem, chains, 2, torch.Generator().manual_seed(0))
    untruncated, expected = by_rejection(free)
    assert abs(untruncated.mean(0) - expected.mean(0)).max() > expected.std(0).min()
    for drawn in (first, second):
        values = drawn[:, 0].numpy()[:, free]
        assert (abs(values.mean(0) - expected.mean(0)) < 0.1 * expected.std(0)).all()
        assert values.std(0) == pytest.approx(expected.std(0), rel=0.1)
        assert_close(activate(drawn, chains.switch), activate(chains.W, chains.switch), 0, 1e-7)
    assert abs(np.corrcoef(first[:, 0, 0], second[:, 0, 0])[0, 1]) < 0.06


def test_a_node_stays_as_it_is_if_its_prior_cannot_be_factorised():
    problem, chains = problem_and_chains(SWITCH, 2)
    chains.hidden[0, 0, 2] = torch.nan
    (drawn,) = redraw_saturated(problem, chains, 1, torch.Generator().manual_seed(0))
    assert drawn[0].equal(chains.W[0])
    assert drawn.isfinite().all()
    assert not drawn[1].equal(chains.W[1])


@pytest.mark.parametrize("warm", [True, False])
def test_a_warm_hinge_does_not_become_white_noise(warm):
    problem, chains = problem_and_chains(HINGE, 8, scale=30.0)
    recipe = PRESET if warm else PRESET.without("hinge_lengthscale")
    schedule, generator = recipe.schedules[Kind.UPDATE], torch.Generator().manual_seed(0)
    chains = impute(problem, chains, PRESET.architecture, schedule, generator, int)
    spread = activate(chains.W, chains.switch)[:, 0].std(-1) / chains.output[:, 2].exp()
    assert (spread.median() < 5) == warm


@pytest.mark.parametrize("kind", [SWITCH, HINGE])
def test_a_users_prior_comes_before_the_least_lengthscale(kind):
    problem, chains = problem_and_chains(kind, 8)
    own = replace(
        problem.output_prior,
        spread=problem.output_prior.spread.index_fill(0, torch.tensor(2), FLAT),
        own=lambda theta: -(((theta[..., 2] - np.log(0.8)) / 1e-3) ** 2) / 2,
    )
    problem, generator = replace(problem, output_prior=own), torch.Generator().manual_seed(0)
    chains = impute(
        problem, chains, PRESET.architecture, PRESET.schedules[Kind.RESTART], generator, int
    )
    assert chains.output[:, 2].exp().tolist() == pytest.approx([0.8] * 16, rel=0.03)
