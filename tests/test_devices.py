"""That nothing assumes the CPU: three checks that need no GPU, and tests that use one."""

import copy
import re
import sys
from collections import Counter

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode

import torchgradent as tg
from tests.helpers import UNIT_SQUARE, assert_close, cliff, points, stock_gp, tensor
from torchgradent._checks import to_float64
from torchgradent._internals import TorchDispatchMode
from torchgradent.cli import main
from torchgradent.maths import expectations, linked, linked_gradient, norm_tails, pareto, saturation
from torchgradent.maths.conditioned import ConditionedGP
from torchgradent.maths.moments import Slopes, Spread
from torchgradent.training import inducing

X, TEST = points(12), points(20, seed=1)
FACTORIES = {torch.tensor, torch.as_tensor, torch.zeros, torch.ones, torch.empty, torch.full}
FACTORIES |= {torch.eye, torch.arange, torch.linspace}
FACTORIES |= {torch.rand, torch.randn, torch.randint, torch.randperm}


class RequireDevice(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        caller = sys._getframe(1)
        if function in FACTORIES and caller.f_globals["__name__"].startswith("torchgradent"):
            named = (kwargs or {}).get("device") is not None or isinstance(args[0], torch.Tensor)
            assert named, f"{caller.f_code.co_filename}:{caller.f_lineno} names no device"
        return function(*args, **(kwargs or {}))


def use_everything(device):
    x, test = X.to(device), TEST.to(device)
    results = []
    for options in ({}, {"preset": "paper"}, {"train_Yvar": 0.01 * x[:, :1]}):
        model = tg.SingleTaskDeepGP(x, cliff(x), **options).fit()
        model.update(test[:1], cliff(test[:1]), test[:1, :1] if "train_Yvar" in options else None)
        results += [model.posterior(test[:3]).rsample(), model.leave_one_out().mean]
    gp = stock_gp(X, cliff(X)).to(device)
    for m in (model, gp, tg.LinkedGP([gp, gp], gp)):
        results.append(
            tg.gradient_posterior(m, test, covariance="exact").prob_norm_exceeds(1.0, "exact")
        )
        results += tg.optimize_acqf_pareto(tg.GradEnt(m, tg.estimate_threshold(m, test)), 2, test)
        results += [c(m, test)(test[:, None]) for c in (tg.ALC, tg.MICE)]
    design = tg.SequentialDesign(tensor(UNIT_SQUARE) + 1, log_scale=[0], device=device)
    return [*results, design.run(cliff, 12, progress=False).prob_sharp(test + 1)]


def test_every_new_tensor_names_its_device(brief_training):
    with RequireDevice():
        assert all(result.isfinite().all() for result in use_everything("cpu"))
        with pytest.raises(AssertionError, match="names no device"):
            eval("torch.eye(2)", {"torch": torch, "__name__": "torchgradent.planted"})


class Recorder(TorchDispatchMode):
    """Counts the operators that run under it, by name."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.counts[str(function).removeprefix("aten.")] += 1
        return function(*args, **(kwargs or {}))


# As `torch.use_deterministic_algorithms` documents, these differ from run to run on CUDA.
UNREPEATABLE = r"index_(add|copy)|scatter_add|scatter_?\.src|cumsum|(nan)?median\.dim|histc|put_"


def test_a_campaign_uses_no_operator_that_a_gpu_cannot_repeat(brief_training):
    design = tg.SequentialDesign(tensor(UNIT_SQUARE) + 1, log_scale=[0])
    with Recorder() as recorder:
        design.run(lambda x: float(x.sum() > 3), 12, progress=False)
        tg.analysis.exceedance(design, 0.5, samples=TEST + 1)
        pooling = torch.arange(4), 9, TEST, *torch.rand(3, 20, 1).double(), torch.Generator()
        inducing.enlarged(*pooling)
    assert recorder.counts["linalg_cholesky_ex.default"] > 10
    assert [name for name in recorder.counts if re.match(UNREPEATABLE, name)] == []


def test_scoring_reads_back_no_more_often_for_more_tiles(model):
    def reads(count):
        candidates = points(count, seed=2)[:, None]
        with torch.no_grad(), Recorder() as recorder:
            tg.GradEnt(model, 3.0)(candidates)
            model.posterior(candidates)
        return sum(recorder.counts[name] for name in ("_local_scalar_dense.default", "sort.stable"))

    reads(1)
    assert 0 < reads(6000) <= reads(60) + 2  # More points may need the two longest series.


@pytest.mark.parametrize("device", ["cuda:99", "gpu", "meta"])
def test_a_device_that_is_not_there_is_refused_by_name(device, tmp_path, capsys):
    with pytest.raises(ValueError, match=f"`device`.*'{device}'"):
        tg.SequentialDesign(UNIT_SQUARE, device=device)
    file = tmp_path / "campaign.json"
    suggest = ["suggest", str(file), "--input", "a=0:1", "--device"]
    assert (main([*suggest, device]), file.exists()) == (2, False)
    assert main([*suggest, "cpu"]) == 0
    assert main(["status", str(file), "--device", device]) == 2
    dry_run = ["--input", "a=0:1", "--dry-run", "--device", device, "--", "echo", "{a}"]
    assert main(["run", str(tmp_path / "other.json"), *dry_run]) == 2
    assert capsys.readouterr().err.count(f"got {device!r}") == 3


def test_maths_runs_on_another_device_without_reading_any_data():
    with FakeTensorMode(allow_non_fake_inputs=True):

        def new(*shape):
            return torch.empty(shape, dtype=torch.float64, device="meta")

        s, m, n, k, p, d = 3, 5, 7, 4, 2, 2
        fields = new(k), new(s, 1, k), new(s, n, k), new(s), new(s, 1), new(s, n, n), new(s, n, 1)
        g, mean, v = ConditionedGP(*fields, new(), new(k)), new(s, m, k), new(s, m, p)
        inputs = g, mean, v, Slopes(new(s, m, k, d), new(s, m, p, d), new(s, m, p, d, d))
        pair, gradient = (new(s, 1, m, k), new(s, 1, m, p)), (new(m, d), new(m, d, d), new(m))
        results = [
            *saturation.activated_moments(g.moments(new(m, k), Spread.LINEARISED), new(s)).slopes,
            g.covariance(new(1, m, k), new(1, m, k)),
            expectations.hermite_remainder(v, 3),
            *linked.series_moments(g, mean, v, 3),
            *linked.rough_moments(g, mean, v),
            linked.exact_variance(g, mean, v),
            *linked.series_covariance(g, pair, pair, new(p, s, 1, m, m), 2),
            linked_gradient.gradient_mean(*inputs),
            linked_gradient.linearised_covariance(*inputs),
            linked_gradient.exact_covariance(*inputs),
            norm_tails.log_entropy(norm_tails.isotropic_tails(*gradient)),
            *norm_tails.exact_tails(*gradient),
            pareto.pareto_front(new(m), new(m)),
        ]
    assert {result.device.type for result in results} == {"meta"}


def tensors_in(value, seen):
    if isinstance(value, torch.Tensor):
        yield value
    elif id(value) not in seen and not isinstance(value, type):
        seen[id(value)] = value
        parts = (
            value.values() if isinstance(value, dict) else getattr(value, "__dict__", {}).values()
        )
        for part in value if isinstance(value, list | tuple) else parts:
            yield from tensors_in(part, seen)


@pytest.mark.parametrize("noise", [None, 0.01 * X[:, :1]])
def test_to_leaves_no_tensor_behind(brief_training, noise):
    model = tg.SingleTaskDeepGP(X, cliff(X), noise, UNIT_SQUARE).fit()
    model.posterior(TEST).rsample()
    found = list(tensors_in(tg.GradEnt(model, 1.0).to("meta"), {}))
    assert len(found) > 20
    assert {t.device.type for t in found} == {"meta"}


def test_a_device_without_float64_gets_a_clear_error():
    class LikeMps(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function is torch.Tensor.to:
                raise TypeError("Cannot convert a MPS Tensor to float64 dtype")
            return function(*args, **(kwargs or {}))

    with LikeMps(), pytest.raises(TypeError, match=r"float64.*'mps'.*CPU or a CUDA"):
        to_float64(X, torch.device("mps"))


needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@needs_cuda
def test_everything_runs_on_cuda(brief_training):
    assert all(result.is_cuda and result.isfinite().all() for result in use_everything("cuda"))


@needs_cuda
def test_the_same_seed_gives_the_same_campaign_on_cuda():
    designs = [tg.SequentialDesign(UNIT_SQUARE, device="cuda") for _ in range(2)]
    first, second = (design.run(cliff, 20, progress=False).train_X for design in designs)
    assert first.equal(second)


@needs_cuda
def test_cuda_agrees_with_the_cpu(model):
    moved = copy.deepcopy(model).to("cuda")
    assert_close(moved.posterior(TEST.cuda()).variance.cpu(), model.posterior(TEST).variance, 0.01)
    entropies = (tg.GradEnt(m, 5.0)(TEST[:, None]).cpu() for m in (moved, model))
    assert_close(*entropies, 1e-3, 1e-6)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no CUDA device")
def test_device_0_is_the_first_gpu():
    with pytest.raises(ValueError, match=r"`device`.* got 0"):
        tg.SequentialDesign(UNIT_SQUARE, device=0)
