"""That each kind of campaign keeps its tensors where CUDA would need them."""

import pytest
import torch
from botorch.sampling import IIDNormalSampler
from botorch.sampling.pathwise import get_matheron_path_model
from scipy import stats

import torchgradent as tg
from tests.helpers import cliff, points
from tests.pretend_gpu import CUDA, PretendGpu

BOX = {"a": (1, 2), "b": (1, 2)}
AT = [{"a": 1.2, "b": 1.3}, {"a": 1.8, "b": 1.6}]


@pytest.fixture(autouse=True)
def gpu(brief_training, monkeypatch):
    with PretendGpu(monkeypatch) as mode:
        yield mode
    assert not mode.faults, "\n".join(sorted(mode.faults))


def solver(a, b, mesh="fine"):
    if a > 1.9:
        raise ArithmeticError
    y = 3.0 * (a + b > 3) + a + 0.1 * (mesh != "fine")
    return {"y": y, "g": None if b < 1.1 else a * b}


def campaign(box=BOX, budget=15, **options):
    design = tg.SequentialDesign(box, outputs=["y", "g"], num_initial=14, device=CUDA, **options)
    design.run(solver, budget, progress=False)
    assert design.model.posterior(design.train_X[:2]).mean.device == CUDA
    return design


def test_it_keeps_the_rules(gpu):
    here = points(3)
    there = here.to(CUDA)
    assert (here.device.type, (2 * there)[0].device, there.cpu().device.type) == (
        "cpu",
        CUDA,
        "cpu",
    )
    here + there, there.numpy(), here[there[:, 0] > 0]
    assert gpu.faults == {"add", "numpy", "index"}
    gpu.faults.clear()


def test_a_model():
    X = points(12).to(CUDA)
    model = tg.SingleTaskDeepGP(X, cliff(X)).fit()
    fantasy = model.fantasize(X[:1] / 2, IIDNormalSampler(torch.Size([4])))
    results = fantasy.posterior(X).mean, get_matheron_path_model(model, torch.Size([2]))(X)
    assert {result.device for result in results} == {CUDA}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_emulator_and_its_answers(tmp_path):
    design = campaign(log_scale=["a", "g"])
    assert design.predict(AT)["y"].mean.shape == design.prob_failure(AT).shape == (2,)
    assert 0 < tg.analysis.exceedance(design, 3.0, output="y").mean < 1
    assert tg.analysis.calibrate(design, [{"a": 1.5, "y": 4.5}], {"y": 0.1}).inputs["b"].mean > 1
    design.save(tmp_path / "c.json")
    assert tg.SequentialDesign.load(tmp_path / "c.json", device=CUDA).ask(2).shape == (2, 2)
    tg.export(design, tmp_path / "c.onnx")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"objective": "y", "outcome_constraints": ["g <= 3"], "tolerances": {"a": 0.01}},
        {"objective": "y", "noisy": True},
        {"level": {"y": 3.0}, "box": dict.fromkeys("ab", stats.norm(1.4, 0.1))},
        {"box": BOX | {"mesh": tg.Fidelity({"coarse": 1, "fine": 3})}, "budget": 11},
    ],
)
def test_each_question(options):
    assert "y" in str(campaign(**options).summary())
