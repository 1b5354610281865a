"""How the files beside this one were made, by version 0.3.0 (commit dfa2d44).

They stand for what users stored with that version, so they are never made again. Each is
compressed with xz.
"""

import io
import json
import lzma
import math
import os
import pickle
import tempfile
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from gest_api.vocs import VOCS
from scipy import stats

import torchgradent as tg
from torchgradent._compat.formats import CAMPAIGN_FORMAT
from torchgradent.adapters.gest import GradEntGenerator
from torchgradent.adapters.sklearn import DeepGPRegressor
from torchgradent.cli import main

assert CAMPAIGN_FORMAT == 3, "Only the version that wrote format 3 may make these files."
assert not hasattr(tg.SequentialDesign, "remove"), "This is a later version than 0.3.0."
HERE = Path(__file__).parent.absolute()
BOX = {"T": (290, 340), "P": (1e5, 1e7)}
LOWER, UPPER = torch.tensor(list(BOX.values()), dtype=torch.float64).T
os.chdir(tempfile.mkdtemp())


def store(name, content):
    (HERE / f"{name}.xz").write_bytes(lzma.compress(content))


def store_pickle(name, value):
    store(f"{name}.pickle", pickle.dumps(value))


def store_state(name, value):
    torch.save(value, buffer := io.BytesIO())
    store(f"{name}.pt", buffer.getvalue())


def points(n, seed):
    return LOWER.lerp(UPPER, torch.from_numpy(stats.qmc.LatinHypercube(2, seed=seed).random(n)))


def front(X):
    U = (X - LOWER) / (UPPER - LOWER)
    return U[..., 1] - 0.3 - 0.4 * U[..., 0] ** 2


def density(X):
    return 500 + 300 * torch.tanh(15 * front(X)) + 1.8 * (X[..., 0] - 290)


def wake(X):
    return torch.tanh(6 * (front(X)[..., None] - torch.linspace(-0.5, 0.5, 14).to(X)))


def predictions(model, at):
    posterior = model.posterior(at)
    gradient = tg.gradient_posterior(model, at, output=model.num_outputs - 1)
    return {
        "mean": posterior.mean.tolist(),
        "variance": posterior.variance.tolist(),
        "covariance": model.posterior(at, output_indices=[0]).mvn.covariance_matrix.tolist(),
        "gradient": gradient.mean.tolist(),
        "gradient_covariance": gradient.covariance.tolist(),
    }


def fields(predicted):
    return {k: np.stack([p.mean, p.sd, p.lower, p.upper]).tolist() for k, p in predicted.items()}


AT, X, MANY = points(5, 1), points(18, 0), points(620, 4)
expected = {"at": AT.tolist()}
SEVERAL = torch.stack([density(X), 2 - density(X) / 300, (X[:, 0] / 9).sin()], 1)
SEVERAL[3, 2] = torch.nan
MODELS = {
    "default": {},
    "paper": {"preset": "paper", "bounds": torch.stack([LOWER, UPPER])},
    "outputs": {"train_Y": SEVERAL, "deterministic": True, "num_imputations": 4},
    "large": {"train_X": MANY, "train_Y": density(MANY)[:, None], "num_imputations": 2},
}
for name, options in MODELS.items():
    arguments = {"train_X": X, "train_Y": density(X)[:, None], **options}
    model = tg.SingleTaskDeepGP(**arguments).fit(seed=0)
    expected[f"model_{name}"] = predictions(model, AT)
    store_state(f"model_{name}", {"arguments": arguments, "state": model.state_dict()})
    store_pickle(f"model_{name}", model)

noise = np.random.default_rng(0)


def simulator(T, P, passes=1, fluid="water", g=9.81, mesh="fine"):
    if T > 335:
        raise RuntimeError("It diverged.")
    x = torch.tensor([T, P + 4e5 * (mesh == "coarse")], dtype=torch.float64)
    value = density(x).item() * (1 if fluid == "water" else 0.02)
    return {
        "density": noise.uniform(200, 800) if mesh == "junk" else value,
        "noisy": value + 20 * noise.normal(),
        "heat": None if T < 295 else passes * math.sin(T / 9),
        "cost": (T - 290) / 50 + P / 1e7,
        "wake": wake(x).tolist(),
        "note": {"steps": [3, math.inf]},
    }


MIXED = BOX | {"passes": tg.Integer(1, 4), "fluid": tg.Choice(["water", "air"]), "g": 9.81}
UNCERTAIN = {"T": stats.norm(315, 4), "P": stats.lognorm(0.15, scale=3e6)}
GOAL = {"objective": "-cost", "outcome_constraints": ["density >= 600"]}
DESIGNS = {
    "outputs": (BOX, {"outputs": ["density", "heat", "wake"], "log_scale": ["P", "density"]}),
    "choices": (MIXED, {"outputs": ["density", "heat"], "num_initial": 16}),
    "optimum": (BOX, {"outputs": ["density", "cost"]} | GOAL),
    "tolerances": (BOX, {"outputs": ["density", "cost"], "tolerances": {"P": 2e5}} | GOAL),
    "noisy": (BOX, {"outputs": ["noisy"], "noisy": True, "objective": "noisy"}),
    "distributions": (UNCERTAIN, {"outputs": ["density"], "level": 600.0}),
    "fidelity": (BOX | {"mesh": tg.Fidelity({"coarse": 1, "fine": 8})}, {"outputs": ["density"]}),
    "misleading": (
        BOX | {"mesh": tg.Fidelity({"junk": 1, "coarse": 2, "fine": 8})},
        {"outputs": ["density", "cost"]} | GOAL,
    ),
    "stationary": (BOX, {"outputs": ["density"], "model": "stationary", "strategy": "vigf"}),
    "measured": (BOX, {"outputs": ["density"]}),
    "behind": (BOX, {"outputs": ["density"]}),
}
for name, (inputs, options) in DESIGNS.items():
    design = tg.SequentialDesign(inputs, 3, **options)
    budget = {"choices": 20, "fidelity": 9, "misleading": 12, "tolerances": 20}.get(name, 14)
    design.run(simulator, budget, progress=False)
    pending = design.suggest(3)
    design.mark_failed(len(design.runs) - 1)
    if name == "behind":  # A run that the model behind the last proposal has not seen.
        design.tell(pending[0] | {"density": 480.0})
    design.save("c.json")
    if name == "measured":
        Path("sheet.csv").write_text("T,density\n300,640\n320,410\n")
        assert main(["calibrate", "c.json", "sheet.csv", "--sd", "15"]) == 0
        design = tg.SequentialDesign.load("c.json")
    store(f"design_{name}.json", Path("c.json").read_bytes())
    at = AT
    if name == "choices":
        at = torch.cat([AT, AT.new_tensor([[2, 0], [1, 1]] * 3)[:5]], 1)
    elif name == "distributions":
        at = design.train_X[:5].lerp(design.train_X[5:10], 0.3)
    elif "mesh" in inputs:  # The last point is at the coarse level.
        codes = [len(inputs["mesh"].levels) - 1] * 4 + [len(inputs["mesh"].levels) - 2]
        at = torch.cat([AT, AT.new_tensor(codes)[:, None]], 1)
    first = design.outputs[0]
    own = expected[f"design_{name}"] = predictions(design.model, at) | {
        "at": at.tolist(),
        "runs": [repr(run) for run in design.runs],
        "history": {k: list(v.items()) for k, v in design.history.items()},
        "predict": fields(design.predict(at)),
        "prob_sharp": design.prob_sharp(at[:4], output=first).tolist(),
        "prob_failure": design.prob_failure(at).tolist(),
        "leave_one_out": design.leave_one_out(first).mean.tolist(),
        "estimate_error": design.estimate_error(),
        "summary": design.summary(),
    }
    answers = {"predict": design.predict(at), "leave_one_out": design.leave_one_out()}
    if "objective" in options:
        best = answers["best"] = design.best()
        own["best"] = {"inputs": best.inputs, "outputs": fields(best.outputs)}
        own["best"]["prob_feasible"] = best.prob_feasible
    if name == "distributions":
        answers["exceedance"] = tg.analysis.exceedance(design, 600.0)
        answers["sensitivity"] = tg.analysis.sensitivity(design)
        own |= {k: asdict(answers[k]) for k in ("exceedance", "sensitivity")}
    if name == "measured":
        rows = [{"T": 300, "density": 640}, {"T": 320, "density": 410}]
        fit = answers["calibration"] = tg.analysis.calibrate(design, rows, sd=15)
        own["calibration"] = asdict(fit.inputs["P"]) | {"first": fit.samples["P"][:5].tolist()}
    store_pickle(f"answers_{name}", answers | {"runs": design.runs, "inputs": design.inputs})
    store_pickle(f"design_{name}", design)
    if name in ("choices", "fidelity"):
        store_pickle(f"model_of_{name}", design.model)
        store_pickle(f"frozen_{name}", design.model.freeze())
        store_state(f"design_{name}", design.model.state_dict())
        small = tg.distill(design, seed=0, progress=False)
        inside = at if name == "choices" else AT
        expected[f"network_{name}"] = {
            "at": inside.tolist(),
            "moments": torch.stack(small.moments(inside)).tolist(),
            "gap": small.gap,
            "facts": small.facts,
        }
        store_pickle(f"network_{name}", small)
        store_state(f"network_{name}", small.state_dict())

regressor = DeepGPRegressor().fit(X.numpy(), density(X).numpy())
generator = GradEntGenerator(VOCS(variables={"a": [0.0, 1.0]}, objectives={"y": "EXPLORE"}))
generator.ingest([x | {"y": x["a"] ** 2} for x in generator.suggest(5)])
os.chdir("/")  # A command remembers its folder.
command = tg.Command(
    ["sh", "-c", "cat deck"],
    "runs",
    templates={"deck": HERE / "deck.in"},
    extract={"T": r"^\s*(\S+)"},
    fail_on="FATAL",
)
store_pickle("hosts", {"regressor": regressor, "generator": generator, "command": command})
expected["regressor"] = regressor.predict(AT.numpy()).tolist()
store("expected.json", json.dumps(expected).encode())
