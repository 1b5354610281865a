"""How the files beside this one were made, by version 0.1.0 (commit d9b9d90).

They stand for what users stored with that version, so they are never made again.
"""

import json
import pickle
from pathlib import Path

import torch
from botorch.models import SingleTaskGP
from scipy.stats import qmc
from torchgradent.design.campaign import FORMAT

import torchgradent as tg

assert FORMAT == 1, "Only the version that wrote format 1 may make these files."
HERE, BOX = Path(__file__).parent, {"T": (290, 340), "P": (1e5, 1e7)}
LOWER, UPPER = torch.tensor(list(BOX.values()), dtype=torch.float64).T


def points(n, seed):
    return LOWER.lerp(UPPER, torch.from_numpy(qmc.LatinHypercube(2, seed=seed).random(n)))


def simulator(X):
    U = (X - LOWER) / (UPPER - LOWER)
    return 500 + 300 * torch.tanh(15 * (U[..., 1] - 0.3 - 0.4 * U[..., 0] ** 2)) + 90 * U[..., 0]


AT, X = points(7, 1), points(16, 0)
Y, expected = simulator(X)[:, None], {"at": AT.tolist()}


def predictions(model):
    posterior, gradient = model.posterior(AT), tg.gradient_posterior(model, AT)
    return {
        "mean": posterior.mean.tolist(),
        "covariance": posterior.mvn.covariance_matrix.tolist(),
        "gradient": gradient.mean.tolist(),
        "gradient_covariance": gradient.covariance.tolist(),
    }


MODELS = {
    "default": {},
    "paper": {"preset": "paper", "bounds": torch.stack([LOWER, UPPER])},
    "known_noise": {"train_Yvar": torch.full_like(Y, 4.0)},
    "wide": {"deterministic": True, "hidden_width": 3, "num_imputations": 4},
}
for name, options in MODELS.items():
    model = tg.SingleTaskDeepGP(X, Y, **options).fit(seed=0)
    arguments = {"train_X": X, "train_Y": Y, **options}
    torch.save({"arguments": arguments, "state": model.state_dict()}, HERE / f"model_{name}.pt")
    (HERE / f"model_{name}.pickle").write_bytes(pickle.dumps(model))
    expected[f"model_{name}"] = predictions(model)
(HERE / "unfitted.pickle").write_bytes(pickle.dumps(tg.SingleTaskDeepGP(X, Y)))

first, second = SingleTaskGP(X, Y / 500), SingleTaskGP(Y / 500, (Y / 500).sin())
first.covar_module.lengthscale = (UPPER - LOWER) / 3
linked = tg.LinkedGP(first.eval(), second.eval())
(HERE / "linked.pickle").write_bytes(pickle.dumps(linked))
expected["linked"] = predictions(linked)

DESIGNS = {
    "default": {},
    "log": {"log_scale": ["P"], "threshold": 900.0},
    "paper": {"strategy": "paper"},
    "pool": {"candidates": points(40, 2), "model": "stationary", "strategy": "vigf"},
    "behind": {},
}
for name, options in DESIGNS.items():
    design = tg.SequentialDesign(BOX, 3, **options)
    design.run(lambda x: 1 / 0 if x[0] > 335 else simulator(x), 14, progress=False)
    rounded = design.ask().round(decimals=1)
    design.tell(rounded, simulator(rounded))
    pending = design.ask(3)
    design.mark_failed(len(design.runs) - 1)
    if name == "behind":  # A run that the stored model has not seen.
        design.tell(pending[:1], simulator(pending[:1]))
    design.save(HERE / f"design_{name}.json")
    expected[f"design_{name}"] = predictions(design.model) | {
        "runs": [[run.x, run.status, run.y, run.reason] for run in design.runs],
        "prob_sharp": design.prob_sharp(AT).tolist(),
        "leave_one_out": design.leave_one_out().mean.tolist(),
    }
    (HERE / f"design_{name}.pickle").write_bytes(pickle.dumps(design))
    if name == "log":
        held = design.model, tg.GradEnt(design.model, 5.0), design.runs, design.leave_one_out()
        (HERE / "held.pickle").write_bytes(pickle.dumps(held))
        torch.save(design.model.state_dict(), HERE / "design_log.pt")
(HERE / "expected.json").write_text(json.dumps(expected) + "\n")
