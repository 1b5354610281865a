"""How the files beside this one were made, by version 0.4.0.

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
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch
from gest_api.vocs import VOCS
from scipy import stats

import torchgradent as tg
from torchgradent.adapters.gest import GradEntGenerator
from torchgradent.adapters.sklearn import DeepGPRegressor

assert version("torchgradent") == "0.4.0", "Only the version that wrote format 4 may make these."
HERE = Path(__file__).parent.absolute()
BOX = {"a": (1, 2), "b": (1, 2)}
os.chdir(tempfile.mkdtemp())


def store(name, content):
    (HERE / f"{name}.xz").write_bytes(lzma.compress(content))


def store_pickle(name, value):
    store(f"{name}.pickle", pickle.dumps(value))


def store_state(name, value):
    torch.save(value, buffer := io.BytesIO())
    store(f"{name}.pt", buffer.getvalue())


def points(n, seed):
    return 1 + torch.from_numpy(stats.qmc.LatinHypercube(2, seed=seed).random(n))


def step(a, b):
    return a + 3.0 * (b > 1.3 + 0.4 * (a - 1) ** 2)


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


def fields(outcome):
    return np.stack([outcome.mean, outcome.lower, outcome.upper]).tolist()


AT, X, MANY = points(5, 1), points(40, 0), points(620, 4)
expected = {"at": AT.tolist()}
SEVERAL = torch.stack([step(*X.T), X.prod(1), X[:, 0].sin()], 1)
SEVERAL[3, 2] = torch.nan
MODELS = {
    "default": {},
    "paper": {"preset": "paper", "num_imputations": 4},
    "outputs": {"train_Y": SEVERAL, "deterministic": True, "num_imputations": 4},
    "large": {"train_X": MANY, "train_Y": step(*MANY.T)[:, None], "num_imputations": 2},
}
for name, options in MODELS.items():
    arguments = {"train_X": X, "train_Y": step(*X.T)[:, None], **options}
    model = tg.SingleTaskDeepGP(**arguments).fit(seed=0)
    expected[f"model_{name}"] = predictions(model, AT)
    store_state(f"model_{name}", {"arguments": arguments, "state": model.state_dict()})
    store_pickle(f"model_{name}", model)


def simulator(a, b, passes=1, fluid="water", mesh="fine", seed=0, load=1.0):
    if a + b > 3.6 and fluid == "air":
        raise RuntimeError("It diverged.")
    u = np.linspace(0, 0.7 if a > 1.8 else 1, 12 + int(6 * b))
    return {
        "step": step(a, b + 0.05 * (mesh == "coarse")),
        "stress": load * passes / (a * b),
        "wear": math.exp(12 * (load - 1) + a),
        "heat": None if a < 1.2 else math.sin(a + b),
        "noisy": a * b + np.random.default_rng(seed).normal(0, 0.002 + 0.3 * (a > 1.5)),
        "u": u,
        "F": np.where(np.arange(len(u)) == 5, np.nan, np.minimum(2 * a * u, b)),
    }


LOADED = {"a": stats.norm(1.5, 0.1), "b": stats.lognorm(0.1, scale=1.5), "load": stats.t(4, 1, 0.1)}
MIXED = BOX | {"passes": tg.Integer(1, 4), "fluid": tg.Choice(["water", "air"]), "load": 2.0}
DESIGNS = {
    "jump": (BOX, 30, {"outputs": ["step"]}),
    "choices": (MIXED, 30, {"outputs": ["stress", "heat"], "log_scale": ["stress"]}),
    "fidelity": (BOX | {"mesh": tg.Fidelity({"coarse": 1, "fine": 8})}, 8, {"outputs": ["step"]}),
    "seeds": (BOX | {"seed": tg.Seed()}, 60, {"outputs": ["noisy"], "num_initial": 58}),
    "axes": (BOX, 12, {"outputs": ["F"], "axes": {"F": "u"}}),
    "observed": (BOX, 14, {"outputs": ["F"], "axes": {"F": "u"}}),
    "tails": (LOADED, 20, {"outputs": ["wear"], "level": 200.0}),
    "stationary": (BOX, 12, {"outputs": ["step"], "model": "stationary", "strategy": "vigf"}),
    "front": (BOX, 12, {"outputs": ["stress"], "objective": "-stress, -a - b"}),
    "reliable": (
        BOX | {"load": stats.gumbel_r(1, 0.1)},
        16,
        {"outputs": ["stress"], "objective": "-a - 2 * b", "outcome_constraints": ["stress <= 0.6"]}
        | {"reliability": 0.99, "tolerances": {"a": 0.01}},
    ),
    "violation": (
        LOADED,
        20,
        {"outputs": ["stress", "wear"], "outcome_constraints": ["stress <= 0.6", "wear / a <= 90"]}
        | {"correlations": {("a", "b"): 0.5}},
    ),
}
SHEET = {"u": [0.1, 0.2, 0.3, 0.5, 0.6, 0.65], "F": [0.27, 0.57, 0.83, 1.31, 1.29, 1.3]}
for name, (inputs, budget, options) in DESIGNS.items():
    design = tg.SequentialDesign(inputs, 3, **options)
    if name == "observed":
        design.observe(SHEET, discrepancy=0.02)
    design.run(simulator, budget, progress=False)
    design.suggest(2)
    design.mark_failed(len(design.runs) - 1)
    at = design.train_X[:5].clone()
    at[:, :2] = at[:, :2].lerp(design.train_X[5:10, :2], 0.3)
    answers = {"predict": design.predict(at), "runs": design.runs, "inputs": design.inputs}
    design.save("c.json")
    store(f"design_{name}.json", Path("c.json").read_bytes())
    own = expected[f"design_{name}"] = predictions(design.model, at) | {
        "at": at.tolist(),
        "runs": [repr(run) for run in design.runs],
        "predict": {k: fields(found) for k, found in answers["predict"].items()},
        "noise": {k: found.noise.tolist() for k, found in answers["predict"].items()},
        "prob_failure": design.prob_failure(at).tolist(),
        "estimate_error": design.estimate_error(),
    }
    if name == "tails":
        answers["exceedance"] = tg.analysis.exceedance(design, 200.0)
        own["answer"] = fields(answers["exceedance"])
    if name == "violation":
        answers["violation"] = tg.analysis.violation(design)
        own["answer"] = fields(answers["violation"])
    if name == "observed":
        answers["calibration"] = tg.analysis.calibrate(design)
        own["answer"] = fields(answers["calibration"].inputs["a"])
    if name in ("reliable", "front"):
        answers["settings"] = design.front() if name == "front" else [design.best()]
        own["settings"] = [setting.inputs for setting in answers["settings"]]
    store_pickle(f"answers_{name}", answers)
    store_pickle(f"design_{name}", design)
    if name in ("jump", "fidelity", "tails"):
        store_pickle(f"model_of_{name}", design.model)
        store_pickle(f"frozen_{name}", design.model.freeze())
    if name == "choices":
        small = tg.distill(design, seed=0, progress=False)
        expected["network_choices"] = {
            "at": at.tolist(),
            "moments": torch.stack(small.moments(at)).tolist(),
            "prob_failure": small.prob_failure(at).tolist(),
        }
        store_pickle("network_choices", small)
        store_state("network_choices", small.state_dict())

regressor = DeepGPRegressor().fit(X.numpy(), step(*X.T).numpy())
generator = GradEntGenerator(VOCS(variables={"a": [0.0, 1.0]}, objectives={"y": "MINIMIZE"}))
generator.ingest([x | {"y": x["a"] ** 2} for x in generator.suggest(5)])
os.chdir("/")  # A command remembers its folder.
command = tg.Command(["printf", r"y = 1\ny = {a}\n"], "runs", take={"y": "max"}, retry_on="licence")
store_pickle("hosts", {"regressor": regressor, "generator": generator, "command": command})
expected["regressor"] = regressor.predict(AT.numpy()).tolist()
store("expected.json", json.dumps(expected).encode())
