"""The example of docs/botorch.md, and the adapter behind it, run against the real Ax."""

import math
import subprocess
import sys

import pytest
import torch
from ax.adapter.cross_validation import cross_validate
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

import torchgradent as tg
from tests.test_docs import run_examples
from torchgradent.adapters.ax import generation_strategy

pytestmark = pytest.mark.filterwarnings("ignore")  # Ax and its dependencies warn freely.


def test_an_experiment_predicts_and_cross_validates_without_refitting(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_examples("docs/botorch.md", "from ax")
    client = names["client"]
    assert client.summarize()["generation_node"].tolist().count("GradEnt") == 4
    ((mean, _),) = client.predict([{"a": 0.8, "b": 0.8}])[0].values()
    assert mean == pytest.approx(names["simulator"](0.8, 0.8), abs=0.3)

    adapter = client._generation_strategy.adapter
    assert isinstance(adapter.generator.surrogate.model, tg.SingleTaskDeepGP)
    monkeypatch.setattr(tg.SingleTaskDeepGP, "fit", lambda *_: pytest.fail("A fold was fitted."))
    # A leak of the held-out run would make these errors as small as the nugget.
    errors = [r.predicted.means[0] - r.observed.data.means[0] for r in cross_validate(adapter)]
    assert 0.02 < torch.tensor(errors).square().mean().sqrt() < 0.7


def solver(rate, passes, mesh, closure):
    lift = math.tanh(3 * math.log10(rate) + passes / 3 + len(closure) / 9)
    return {"lift": lift, "cost": passes * mesh / 64}


def test_every_kind_of_parameter_with_a_constraint_saved_and_loaded_elsewhere(
    brief_training, tmp_path
):
    client = Client()
    client.configure_experiment(
        [
            RangeParameterConfig("rate", (1e-2, 1e2), "float", scaling="log"),
            RangeParameterConfig("passes", (1, 3), "int"),
            ChoiceParameterConfig("mesh", [64], "int"),
            ChoiceParameterConfig(
                "closure", ["laminar", "k-omega", "LES"], "str", is_ordered=False
            ),
        ]
    )
    client.configure_optimization(objective="-lift", outcome_constraints=["cost <= 2.5"])
    client.set_generation_strategy(generation_strategy(9))
    for count in (9, 2):
        trials = client.get_next_trials(count)
        for index, point in trials.items():
            client.complete_trial(index, solver(**point))
    assert client.summarize()["generation_node"].tolist()[9:] == ["GradEnt"] * 2
    assert all(point["passes"] < 3 for point in trials.values())
    client.save_to_json_file(str(tmp_path / "client.json"))
    script = """
import torchgradent.adapters.ax
from ax.api.client import Client
client = Client.load_from_json_file("client.json")
assert len(client.summarize()) == 11 and len(client.get_next_trials(1)) == 1
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, capture_output=True)
