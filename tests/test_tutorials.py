"""Each tutorial runs, and what it claims is true of its own simulator."""

import re
import runpy
import time
from importlib.util import find_spec
from pathlib import Path
from shutil import which

import matplotlib.pyplot as plt
import numpy as np
import pandas
import pytest
import torch
from CoolProp.CoolProp import PropsSI

from tests.helpers import points

TUTORIALS = Path(__file__).parents[1] / "tutorials"
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:Optimization failed")


@pytest.fixture
def tutorial(request, tmp_path, monkeypatch, capsys):
    """Gives a function that runs the tutorial after which the test is named.

    The function returns the tutorial's variables, and what it printed.
    """

    def run():
        script = TUTORIALS / f"{request.node.name.removeprefix('test_')}.py"
        names = runpy.run_path(str(script))
        printed = capsys.readouterr().out
        assert not re.search(r"\bnan\b", printed)
        return names, printed

    monkeypatch.chdir(tmp_path)
    yield run
    plt.close("all")


def number_after(label, printed):
    return float(re.search(re.escape(label) + r"\s*(-?\d*\.\d+)", printed)[1])


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def test_every_tutorial_has_a_test():
    assert {f"test_{script.stem}" for script in TUTORIALS.glob("*.py")} <= {*globals()}


def test_first_campaign(tutorial):
    _, printed = tutorial()
    ours = number_after("deep GP", printed)
    assert ours < 0.01
    assert ours < number_after("stationary GP", printed) / 2
    assert Path("co2.png").stat().st_size > 10_000


def test_best_setting(tutorial):
    names, _ = tutorial()
    loop = names["loop"]
    pressures = np.linspace(*names["inputs"]["P"], 50)
    optimum = max(loop(PropsSI("T", "P", P, "Q", 0, "Water") - 0.01, P)["worth"] for P in pressures)

    def safety(T, P):
        errors = np.random.default_rng(0).normal(0, [2.0, 1e5], (2000, 2))
        return np.mean(PropsSI("D", "T", T + errors[:, 0], "P", P + errors[:, 1], "Water") >= 500)

    plain = names["design"].best()
    assert loop(**plain.inputs)["density"] >= 500
    # A safe setting at random has about two thirds of the optimum.
    assert loop(**plain.inputs)["worth"] > 0.85 * optimum
    robust = names["best"]
    assert safety(**robust.inputs) > 0.85
    assert robust.prob_feasible == pytest.approx(safety(**robust.inputs), abs=0.1)
    assert loop(**robust.inputs)["worth"] > 0.92 * optimum


@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")
def test_botorch_loop(tutorial, brief_training):
    names, printed = tutorial()
    simulator = names["simulator"]
    test = names["test"]
    errors = [*map(float, re.findall(r"RMSE (\S+)", printed))]
    mean = names["model"].posterior(test).mean[:, 0]
    assert errors[-1] == pytest.approx(rms((mean - simulator(test)).cpu().numpy()), abs=1e-4)
    assert errors[-1] < 0.1 * simulator(test).std()
    assert errors[-1] < errors[0] / 2
    assert len(names["model"].train_X) == 44
    spring = names["spring"]
    # The largest swing is at the largest force.
    optimum = max(names["amplitude"](frequency, 0.4) for frequency in np.linspace(0.9, 1.7, 41))
    for name, search in names["searches"].items():
        best = spring(search.train_X).max().item()
        assert number_after(f"{name}:", printed) == pytest.approx(best, abs=1e-3)
        assert best > max(0.9 * optimum, spring(names["start"]).max())


def test_calibration(tutorial, brief_training):
    names, _ = tutorial()
    vapour = names["vapour"]
    truth = names["truth"]
    fit = names["fit"]

    def misfit(P, propane):
        return rms([vapour(row["T"], P, propane) - row["vapour"] for row in names["measured"]])

    # The simulator itself must give the measurements at the posterior's draws.
    draws = np.c_[fit.samples["P"], fit.samples["propane"]]
    assert np.median([misfit(*draw) for draw in draws[:: len(draws) // 12]]) < 0.025
    for name, value in truth.items():
        side = np.ptp(names["inputs"][name])
        assert abs(fit.inputs[name].mean - value) < 0.1 * side
        assert fit.inputs[name].upper - fit.inputs[name].lower < 0.3 * side


def test_cheap_solver(tutorial):
    names, printed = tutorial()
    truth = names["truth"].ravel()
    grid = {"rate": names["rate"].ravel(), "heat": names["heat"].ravel()}
    error = rms(names["both"].predict(grid)["y"].mean - truth) / np.ptp(truth)
    assert number_after("With the shortcut: an error of", printed) == pytest.approx(error, abs=1e-3)
    # The cliff is in the full model's place, and not in the shortcut's.
    assert error < 0.3 * rms(names["shortcut"].ravel() - truth) / np.ptp(truth)
    # At some seeds the full runs alone do better, so only a great loss is refused.
    assert error < 2.5 * number_after("Full runs alone: an error of", printed)
    costs = names["both"].to_frame().model.map({"shortcut": 1, "full": 20})
    assert 19 * 20 <= costs.sum() <= 20 * 20


def test_gradients(tutorial):
    names, printed = tutorial()
    error = number_after("Deep GP: mean absolute error", printed)
    assert error < 0.7 * number_after("Stationary GP: mean absolute error", printed)
    assert error < 0.5 * names["truth"].abs().mean()
    is_steep = names["wavy"].gradient(names["line"][::60]).norm(dim=-1) > 3
    assert ((names["steep"] > 0.5) != is_steep).sum() <= 1


def test_in_other_codes(tutorial, brief_training):
    names, printed = tutorial()
    density = names["density"]
    in_torch = number_after("PyTorch", printed)
    assert in_torch == pytest.approx(density(310, 9e6), rel=0.03)
    codes = {
        "\nC ": which("cc"),
        "Fortran": which("gfortran"),
        "FMPy": which("cc") and find_spec("fmpy"),
    }
    for label in filter(codes.get, codes):
        assert number_after(label, printed) == pytest.approx(in_torch, rel=1e-9)
    if which("gfortran"):
        slope = (density(310.05, 9e6) - density(309.95, 9e6)) / 0.1
        assert number_after("per kelvin", printed) == pytest.approx(slope, rel=0.25)


def test_linked_simulators(tutorial):
    names, printed = tutorial()
    error = number_after("Linked GP: RMSE", printed)
    assert error < 0.06
    assert error < number_after("One GP: RMSE", printed)
    # The heater spans 370 to 900 K, and the reactor's cliff is within 80 K of 600 K.
    assert (names["heater"](names["X_next"]) - 600).abs().min() < 80


def test_many_runs(tutorial, brief_training, monkeypatch):
    # These keep the large model small.
    monkeypatch.setattr("torchgradent.training.inducing.MAX_EXACT", 100)
    monkeypatch.setattr("torchgradent.training.inducing.FIRST_STAGE", 80)
    names, printed = tutorial()
    truth = names["fresh"]["cp"]
    percent = 100 * rms(names["design"].predict(names["fresh"])["cp"].mean - truth) / np.ptp(truth)
    assert number_after("Error on fresh runs:", printed) == pytest.approx(percent, abs=1e-4)
    assert percent < 1
    assert len({run.x for run in names["design"].runs if run.status == "pending"}) == 8


def test_safety_margin(tutorial, brief_training):
    names, _ = tutorial()
    inputs = names["inputs"]

    def chance(u, v):
        """The pump cavitates below the pressure at which the limit's share is vapour."""
        propane = inputs["propane"].ppf(v)
        mixture = f"HEOS::Propane[{propane}]&n-Pentane[{1 - propane}]"
        return inputs["P"].cdf(PropsSI("P", "T", inputs["T"].ppf(u), "Q", names["LIMIT"], mixture))

    # The midpoint rule is warped towards hot and rich mixtures, which hold most of the risk.
    middles = (np.arange(20) + 0.5) / 20
    truth = np.mean(
        [
            4 * u**3 * 2 * v * chance(1 - u**4, 1 - v**2)
            for u in (np.arange(8) + 0.5) / 8
            for v in middles
        ]
    )
    assert names["risk"].mean == pytest.approx(truth, rel=0.2)
    predicted = names["design"].predict(names["points"])["vapour"]
    assert names["mean"][:, 0] == pytest.approx(predicted.mean, abs=1e-6)
    assert names["sd"][:, 0] == pytest.approx(predicted.sd, abs=1e-6)
    simulated = [names["vapour"](*x) for x in names["points"]]
    assert names["mean"][:, 0] == pytest.approx(simulated, abs=0.12)


def test_slow_simulator(tutorial, brief_training, monkeypatch):
    naps = []
    sleep = time.sleep
    # The simulator's nap is counted in place of being taken, which tells how often it was run.
    monkeypatch.setattr(time, "sleep", lambda t: naps.append(t) if t == 0.2 else sleep(t))
    names, _ = tutorial()
    design = names["design"]
    assert len(naps) == len(design.runs) == 45

    def diverges(angle, reynolds):
        return angle > 17 and reynolds < 4e5

    failed = [run for run in design.runs if run.status == "failed"]
    assert failed == [run for run in design.runs if diverges(*run.x)]
    assert all("diverged" in run.reason for run in failed)
    assert len(failed) <= 8
    grid = [(22 * u, 1e5 * 100**v) for u, v in points(300).tolist()]
    grid = torch.tensor([x for x in grid if not diverges(*x)], dtype=torch.float64)
    truth = np.array([*map(names["lift"], grid)])
    assert rms(design.predict(grid)["y"].mean - truth) < 0.03 * np.ptp(truth)
    assert len(pandas.read_csv(names["path"].with_suffix(".csv"))) == 45


def test_water(tutorial, brief_training):
    names, _ = tutorial()
    design = names["design"]
    assert [run.status for run in design.runs] == ["ok"] * 45
    # The runs that were made by hand come next, and then those that were left pending.
    assert [run.x for run in design.runs[20:24]] == [(r["T"], r["P"]) for r in names["rows"]]
    assert names["density"].mean == pytest.approx(names["truth"], rel=0.25)
    T, P = torch.lerp(*design.bounds, points(200)).T.contiguous().numpy()
    found = design.predict({"T": T, "P": P})
    for name, code in (("density", "D"), ("enthalpy", "H"), ("viscosity", "V")):
        ratios = found[name].mean / PropsSI(code, "T", T, "P", P, "Water")
        assert np.mean(abs(ratios - 1) < 0.1) > 0.85, name
