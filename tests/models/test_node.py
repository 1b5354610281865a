import pytest
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP

from tests.helpers import assert_close, cliff, points, tensor
from torchgradent.inference.hyperprior import Prior
from torchgradent.models.nodes.node import GPNode

X, TEST = points(12), points(5, seed=1)
KERNELS = {"isotropic": [0.4], "per input": [0.3, 0.6], "rough": [0.3, 0.6, 0.2]}


@pytest.fixture(params=[(k, n) for k in KERNELS for n in (None, 0.01 + 0.01 * X[:, 0])])
def node(request):
    kernel, noise = request.param
    centre = tensor([0.7, 1e-3, *KERNELS[kernel]]).log()
    prior = Prior(centre, torch.ones_like(centre), centre - 5, centre + 5, kernel == "rough")
    Y = torch.stack([cliff(X), X.sum(-1), X[:, 0], X.prod(-1)]).view(2, 2, -1)
    node = GPNode(X, Y, prior, noise)
    node.set_data(X, Y, torch.stack([centre, centre + 0.3]))
    return node


def test_predictions_match_gpytorchs_own(node):
    assert isinstance(node, ExactGP)
    ours = node.conditioned(*map(tensor, (0.0, 1.0)))
    expected = node.eval()(TEST)
    assert_close(ours.moments(TEST).mean, expected.mean)
    assert_close(ours.moments(TEST).variance, expected.variance[1])
    assert_close(
        ours.covariance(TEST[None], TEST[None])[:, 0], expected.covariance_matrix[1], 1e-6, 1e-10
    )


def test_training_objective_is_gpytorchs_marginal_likelihood_with_the_priors(node):
    y, mll = node.train_targets[0], ExactMarginalLogLikelihood(node.likelihood, node.train())
    expected = len(X) * mll(node.forward(X), y)
    ours = node.layer().log_density(y[..., None]) + node.prior.log_density(node.theta())
    assert_close(ours.diff(), expected.diff())
