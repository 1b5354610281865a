"""The example of docs/botorch.md, run against the real Ax."""

import pytest
import torch

from tests.test_docs import run_examples

pytestmark = pytest.mark.filterwarnings("ignore")  # Ax and its dependencies warn freely.


def test_an_experiment_runs_predicts_and_cross_validates(brief_training, tmp_path, monkeypatch):
    from ax.adapter.cross_validation import cross_validate

    import torchgradent as tg

    monkeypatch.chdir(tmp_path)
    names = run_examples("docs/botorch.md", "from ax")
    client, adapter = names["client"], names["strategy"].adapter
    assert client.summarize()["generation_node"].tolist().count("GradEnt") == 4
    assert isinstance(adapter.generator.surrogate.model, tg.SingleTaskDeepGP)

    ((mean, _),) = client.predict([{"a": 0.8, "b": 0.8}])[0].values()
    assert mean == pytest.approx(names["simulator"](0.8, 0.8), abs=0.3)
    # A leak of the held-out run would make these errors as small as the nugget.
    errors = [
        r.predicted.means[0] - r.observed.data.means[0] for r in cross_validate(adapter, folds=3)
    ]
    assert torch.tensor(errors).abs().max() > 0.05
