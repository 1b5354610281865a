"""Each private part of another library that we use is still there, and does what it did."""

import pytest
import torch
from botorch.acquisition.multi_objective import logei
from botorch.models.transforms import Normalize
from gpytorch.constraints import Positive
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.priors import GammaPrior
from scipy import stats

from torchgradent import _internals


def test_a_transform_is_noticed():
    seen = []
    torch.func.vmap(lambda x: seen.append(_internals.is_traced()) or x)(torch.ones(2))
    assert (seen, _internals.is_traced()) == ([True], False)


def test_operators_can_be_watched():
    seen, x = [], torch.ones(1)

    class Watch(_internals.TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            seen.append(function.overloadpacket.__name__)
            return function(*args)

    with Watch():
        x.exp()
    assert seen == ["exp"]


def test_a_shallow_copy_can_be_given_other_parts():
    module = torch.nn.Sequential(torch.nn.BatchNorm1d(1))
    module.register_buffer("b", torch.zeros(1))
    copied = _internals.shallow_copy(module)
    assert copied[0] is module[0]
    copied[0], copied.b = torch.nn.ReLU(), torch.ones(1)
    assert (type(module[0]), module.b.item()) == (torch.nn.BatchNorm1d, 0)


def test_the_contents_are_all_that_a_module_holds():
    kernel = ScaleKernel(
        MaternKernel(nu=1.5), outputscale_constraint=Positive(torch.exp, torch.log)
    )
    found = list(_internals.contents(kernel))
    tensors = {id(item) for item in found if isinstance(item, torch.Tensor)}
    assert tensors == {id(tensor) for tensor in (*kernel.parameters(), *kernel.buffers())}
    settings = [item[1:] for item in found if isinstance(item, tuple)]
    assert (1.5, None) in settings
    assert any(transform is not None for _, transform in settings)


def test_priors_constraints_and_transforms():
    kernel = MaternKernel(lengthscale_prior=(prior := GammaPrior(2.0, 1.0, validate_args=True)))
    assert _internals.own_priors(kernel)["lengthscale_prior"][0] is prior
    _internals.allow_any_value(prior)
    assert prior.log_prob(torch.tensor(-1.0)).isnan()
    assert _internals.is_exponential(Positive(torch.exp, torch.log))
    assert not _internals.is_exponential(Positive())
    assert _internals.input_width(Normalize(3, indices=[0])) == 3


def test_the_expected_excess_is_that_of_a_standard_normal():
    z = torch.tensor([-6.0, -1.0, 0.0, 2.5], dtype=torch.float64)
    expected = [stats.norm(mean).expect(lambda x: x, lb=0, epsabs=0) for mean in z.tolist()]
    assert _internals.log_expected_excess(z).exp().tolist() == pytest.approx(expected, rel=1e-6)


def test_the_hypervolume_kernel_is_wrapped_once():
    _internals.let_hypervolume_mix_dtypes()
    wrapped = logei._FusedLogAreas.apply
    _internals.let_hypervolume_mix_dtypes()
    assert logei._FusedLogAreas.apply is wrapped
