"""How the files beside this one were made, by version 0.2.0 (commit c605b15).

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
from pathlib import Path

import numpy as np
import pandas
import torch
from botorch.models import SingleTaskGP
from gest_api.vocs import VOCS
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel
from scipy.stats import qmc
from torchgradent.design.campaign_file import FORMAT

import torchgradent as tg
from torchgradent.adapters.gest import GradEntGenerator
from torchgradent.adapters.sklearn import DeepGPRegressor

assert FORMAT == 2, "Only the version that wrote format 2 may make these files."
HERE, BOX = Path(__file__).parent.absolute(), {"T": (290, 340), "P": (1e5, 1e7)}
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
    return LOWER.lerp(UPPER, torch.from_numpy(qmc.LatinHypercube(2, seed=seed).random(n)))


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


AT, X, MANY = points(5, 1), points(18, 0), points(620, 4)
Y, expected = density(X)[:, None], {"at": AT.tolist()}
SEVERAL = torch.stack([density(X), 2 - density(X) / 300, (X[:, 0] / 9).sin()], 1)
SEVERAL[3, 2] = torch.nan
MODELS = {
    "default": {},
    "paper": {"preset": "paper", "bounds": torch.stack([LOWER, UPPER])},
    "known_noise": {"train_Yvar": torch.full_like(Y, 4.0), "num_imputations": 4},
    "outputs": {"train_Y": SEVERAL, "deterministic": True, "num_imputations": 4},
    "curve": {"train_Y": wake(X), "num_imputations": 2},
    "kernel": {"num_imputations": 4},
    "large": {"train_X": MANY, "train_Y": density(MANY)[:, None], "num_imputations": 2},
}
for name, options in MODELS.items():
    arguments, own = {"train_X": X, "train_Y": Y, **options}, {}
    if name == "kernel":
        rules = {"lengthscale_constraint": Interval(0.1, 5.0)}
        own = {"covar_module": MaternKernel(nu=2.5, ard_num_dims=2, **rules)}
    model = tg.SingleTaskDeepGP(**arguments, **own).fit(seed=0)
    if name == "large":  # A run that joins the inducing runs without training.
        model.update(new := points(1, 9), density(new)[:, None])
        arguments |= {"train_X": model.train_X, "train_Y": model.train_Y}
    expected[f"model_{name}"] = predictions(model, AT)
    expected[f"model_{name}"]["leave_one_out"] = model.leave_one_out(0).mean[:18].tolist()
    store_state(f"model_{name}", {"arguments": arguments, "state": model.state_dict()})
    store_pickle(f"model_{name}", model)
    if name == "kernel":
        store_pickle("frozen_kernel", model.freeze())
store_pickle("unfitted", tg.SingleTaskDeepGP(X, Y))

edited = tg.SingleTaskDeepGP(pandas.DataFrame(X.numpy(), columns=["T", "P"]), Y, num_imputations=2)
edited.likelihood.noise = 1e-3
edited.likelihood.requires_grad_(False)
store_pickle("edited", edited.fit(seed=0))
expected["edited"] = predictions(edited, AT)

first, second = SingleTaskGP(X, Y / 500), SingleTaskGP(Y / 500, (Y / 500).sin())
first.covar_module.lengthscale = (UPPER - LOWER) / 3
linked = tg.LinkedGP(first.eval(), second.eval())
store_pickle("linked", linked)
store_pickle("frozen_linked", linked.freeze())
expected["linked"] = predictions(linked, AT)

MIXED = BOX | {"passes": tg.Integer(1, 4), "fluid": tg.Choice(["water", "air"]), "g": 9.81}
noise = np.random.default_rng(0)


def simulator(T, P, passes=1, fluid="water", g=9.81):
    if T > 335:
        raise RuntimeError("It diverged.")
    x = torch.tensor([T, P], dtype=torch.float64)
    value = density(x).item() * (1 if fluid == "water" else 0.02)
    return {
        "density": value,
        "noisy": value + 20 * noise.normal(),
        "heat": None if T < 295 else passes * math.sin(T / 9),
        "wake": wake(x).tolist(),
        "note": {"steps": [3, math.inf]},
    }


DESIGNS = {
    "default": (BOX, {"outputs": ["density"]}),
    "outputs": (BOX, {"outputs": ["density", "heat", "wake"], "log_scale": ["P", "density"]}),
    "choices": (MIXED, {"outputs": ["density", "heat"], "num_initial": 16}),
    "level": (BOX, {"outputs": ["density"], "level": 500.0, "threshold": 900.0}),
    "noisy": (BOX, {"outputs": ["noisy"], "noisy": True}),
    "paper": (BOX, {"outputs": ["density"], "strategy": "paper"}),
    "stationary": (
        BOX,
        {"outputs": ["density", "heat"], "model": "stationary", "strategy": "vigf"}
        | {"candidates": points(40, 2)},
    ),
    "behind": (BOX, {"outputs": ["density"]}),
    "large": (BOX, {"outputs": ["density"]}),
}
for name, (inputs, options) in DESIGNS.items():
    design = tg.SequentialDesign(inputs, 3, **options)
    if name == "large":
        design.tell(MANY, density(MANY))
    else:
        design.run(simulator, 20 if name == "choices" else 14, progress=False)
    pending = design.suggest(3)
    design.mark_failed(len(design.runs) - 1)
    if name in ("behind", "level"):  # A run that the model behind the last proposal has not seen.
        design.tell(pending[0] | {"T": round(pending[0]["T"], 1), "density": 480.0})
    if name == "level":  # So `save` stores the model of every run too.
        design.predict(AT)
    design.save("c.json")
    store(f"design_{name}.json", Path("c.json").read_bytes())
    at = torch.cat([AT, AT.new_tensor([[2, 0], [1, 1]] * 3)[:5]], 1) if name == "choices" else AT
    first_output = design.outputs[0]
    expected[f"design_{name}"] = predictions(design.model, at) | {
        "at": at.tolist(),
        "runs": [repr(run) for run in design.runs[-25:]],
        "history": {k: list(v.items()) for k, v in design.history.items()},
        "predict": {
            k: np.stack([p.mean, p.sd, p.lower, p.upper]).tolist()
            for k, p in design.predict(at).items()
        },
        "prob_sharp": design.prob_sharp(at, output=first_output).tolist(),
        "prob_failure": design.prob_failure(at).tolist(),
        "leave_one_out": design.leave_one_out(first_output).mean[:18].tolist(),
        "estimate_error": design.estimate_error(),
    }
    if name != "large":
        store_pickle(f"design_{name}", design)
    if name in ("outputs", "choices"):
        store_pickle(f"frozen_{name}", design.model.freeze())
        store_state(f"design_{name}", design.model.state_dict())
    if name == "choices":
        model = design.model
        held = {
            "model": model,
            "criteria": [
                tg.GradEnt(model, 5.0, output=0),
                tg.VIGF(model, output=0),
                tg.ALC(model, at, output=0),
                tg.MICE(model, at, output=0),
            ],
            "runs": design.runs,
            "inputs": design.inputs,
            "leave_one_out": design.leave_one_out(),
            "predict": design.predict(at),
            "gradient": tg.gradient_posterior(model, at, output=1),
            "exceedance": tg.analysis.exceedance(design, 100.0, output="density"),
            "sensitivity": tg.analysis.sensitivity(design, output="density"),
        }
        store_pickle("held", held)
        expected["held"] = {
            "criteria": [criterion(at[:, None]).tolist() for criterion in held["criteria"]],
            "exceedance": repr(held["exceedance"]),
            "sensitivity": repr(held["sensitivity"]),
        }

regressor = DeepGPRegressor().fit(X.numpy(), Y[:, 0].numpy())
generator = GradEntGenerator(VOCS(variables={"a": [0.0, 1.0]}, objectives={"y": "EXPLORE"}))
generator.ingest([x | {"y": x["a"] ** 2} for x in generator.suggest(5)])
os.chdir("/")  # A command remembers its folder.
command = tg.Command(["sh", "-c", "cat deck"], "runs", templates={"deck": HERE / "deck.in"})
store_pickle("hosts", {"regressor": regressor, "generator": generator, "command": command})
expected["regressor"] = regressor.predict(AT.numpy()).tolist()
store("expected.json", json.dumps(expected).encode())
