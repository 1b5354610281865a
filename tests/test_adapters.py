"""The adapters, each under its real host."""

import math

import numpy as np
import pytest
from gest_api.vocs import VOCS, ContinuousVariable
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import torchgradent as tg
from tests.helpers import cliff, points
from torchgradent.adapters.gest import GradEntGenerator
from torchgradent.adapters.sklearn import DeepGPRegressor

pytestmark = pytest.mark.usefixtures("brief_training")
X, Y = points(45).numpy(), cliff(points(45)).numpy()


@pytest.mark.filterwarnings("ignore:Runs .* have the same input")
def test_the_regressor_passes_scikit_learns_checks():
    results = check_estimator(DeepGPRegressor(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 45


def test_it_works_in_a_pipeline_and_gives_the_models_error_bars():
    pipeline = make_pipeline(StandardScaler(), DeepGPRegressor())
    assert cross_val_score(pipeline, X, Y, cv=3).min() > 0.9
    mean, sd = pipeline.fit(X, Y).predict(X[:4] / 2, return_std=True)
    posterior = pipeline[-1].model_.posterior(pipeline[0].transform(X[:4] / 2))
    np.testing.assert_allclose([mean, sd**2], [posterior.mean[:, 0], posterior.variance[:, 0]])


def problem(**changes):
    variables = {"a": [0.0, 1.0], "n": {1, 2, 3}, "mesh": {0.5, 2.0}}
    objectives = {"lift": "EXPLORE", "drag": "EXPLORE"}
    return VOCS(
        **{"variables": variables, "objectives": objectives, "constants": {"g": 9.81}} | changes
    )


def simulator(point, **_):
    return {"lift": math.tanh(9 * point["a"] - point["n"]), "drag": point["g"] * point["mesh"]}


def test_the_generator_takes_results_in_any_order_and_survives_its_host(tmp_path):
    vocs = problem(variables=problem().variables | {"f": {"x", "y"}, "one": {7}})
    generator = GradEntGenerator(vocs, checkpoint=tmp_path / "c.json")
    asked = generator.suggest(22)
    assert list(asked[0]) == ["a", "n", "mesh", "f", "one", "g"]
    assert generator.design.inputs["n"] == tg.Integer(1, 3)
    generator.ingest([point | simulator(point) for point in asked[:1:-1]])
    generator.ingest([asked[0] | {"lift": math.nan, "drag": math.nan}])
    assert [run.status for run in generator.design.runs[19:]] == ["ok", "failed", "pending"]
    resumed = GradEntGenerator(vocs, checkpoint=tmp_path / "c.json")
    assert len(resumed.suggest()) == 1
    assert len(resumed.design.runs) == 22
    with pytest.raises(ValueError, match="_id"):
        resumed.ingest([asked[1] | simulator(asked[1]) | {"_id": 3}])


def test_what_it_cannot_honour_is_said():
    with pytest.raises(ValueError, match=r"constraints \['c'\] need an objective"):
        GradEntGenerator(problem(constraints={"c": ["LESS_THAN", 0]}))
    with pytest.raises(ValueError, match="'t'"):
        GradEntGenerator(problem(variables={"t": "CONTEXTUAL"}))
    with pytest.warns(UserWarning, match="optimises at most 4"):
        GradEntGenerator(problem(objectives=dict.fromkeys("vwxyz", "MAXIMIZE")))


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_the_generator_runs_under_libensemble(tmp_path, monkeypatch):
    from libensemble import Ensemble
    from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens
    from libensemble.specs import AllocSpecs, ExitCriteria, GenSpecs, LibeSpecs, SimSpecs

    monkeypatch.chdir(tmp_path)
    generator = GradEntGenerator(vocs := problem())
    ensemble = Ensemble(
        libE_specs=LibeSpecs(comms="threads", nworkers=3, disable_log_files=True),
        gen_specs=GenSpecs(generator=generator, vocs=vocs, initial_batch_size=15, batch_size=3),
        sim_specs=SimSpecs(simulator=simulator, vocs=vocs),
        alloc_specs=AllocSpecs(alloc_f=only_persistent_gens),
        exit_criteria=ExitCriteria(sim_max=24),
    )
    history = ensemble.run()[0]
    assert history["sim_ended"].sum() == 24
    assert len(generator.design.train_X) >= 21
    drag = generator.design.predict({"a": 0.5, "n": 2, "mesh": 2.0})["drag"]
    assert drag.mean == pytest.approx(19.62, 0.01)


@pytest.mark.parametrize("dtype", [int, "int32", np.int64, np.uint8])
def test_whole_variables_get_whole_numbers(dtype):
    variables = {"n": ContinuousVariable(domain=[1, 60], dtype=dtype), "m": {*np.arange(4)}}
    points = GradEntGenerator(problem(variables=variables)).suggest(5)
    assert {type(point[name]) for point in points for name in variables} == {int}
