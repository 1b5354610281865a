"""`Seed`: a new whole number for each run, which is recorded and not modelled."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest

import torchgradent as tg

INPUTS = {"T": (0.4, 2), "seed": tg.Seed()}


def seeds(design):
    return [run.recorded["seed"] for run in design.runs]


def test_seeds_differ_and_follow_from_the_campaigns():
    first, again, other = (tg.SequentialDesign(INPUTS, seed).suggest(5) for seed in (1, 1, 2))
    assert first == again
    numbers = [row["seed"] for row in first + other]
    assert len({*numbers}) == 10 and all(type(n) is int and 0 < n < 10**7 for n in numbers)


def test_a_seed_is_recorded_and_not_modelled(tmp_path):
    design = tg.SequentialDesign(INPUTS, checkpoint=tmp_path / "c.json")
    design.run(lambda T, seed: {"y": T + seed * 1e-8, "got": seed}, 8, progress=False)
    assert design.names == ("T",) and design.train_X.shape == (8, 1) and design.inputs == INPUTS
    frame = design.to_frame()
    assert [*frame][:3] == ["T", "seed", "y"] and (frame["seed"] == frame["got"]).all()
    with_seed, without = (design.predict(p)["y"] for p in ({"T": 1, "seed": 5}, {"T": 1}))
    assert with_seed.mean == without.mean and without.noise > 0
    for copy in (tg.SequentialDesign.load(tmp_path / "c.json"), pickle.loads(pickle.dumps(design))):
        assert copy.inputs == INPUTS and seeds(copy) == seeds(design)


def test_repeats_at_one_point_keep_their_own_seeds():
    def simulator(n, seed):
        if seed % 4 == 0:
            raise RuntimeError(f"lost {seed}")
        return float(seed)

    design = tg.SequentialDesign({"n": tg.Integer(1, 2), "seed": tg.Seed()}, num_initial=12)
    rows = design.suggest(6)
    design.tell([row | {"y": float(row["seed"])} for row in rows[4:1:-1]])
    assert seeds(design)[3:] == [rows[i]["seed"] for i in (0, 1, 5)]
    with ThreadPoolExecutor(4) as pool:
        design.run(simulator, 12, executor=pool, progress=False)
    assert len({*seeds(design)}) == 12 and {row["seed"] for row in rows} < {*seeds(design)}
    for run, seed in zip(design.runs, seeds(design), strict=True):
        assert run.y == seed or f"lost {seed}" in run.reason


def test_a_result_with_no_seed_keeps_that_of_its_pending_run():
    design = tg.SequentialDesign(INPUTS)
    X = design.ask(2)
    before = seeds(design)
    design.tell(X, [1.0, 2.0])
    assert seeds(design) == before


def test_a_copy_of_a_run_gets_a_warning():
    design = tg.SequentialDesign(INPUTS)
    design.tell([{"T": 1, "seed": 3, "y": 1}, {"T": 1, "seed": 4, "y": 1}])
    with pytest.warns(UserWarning, match="same inputs and seed"):
        design.tell([{"T": 1, "seed": 3, "y": 1}])


@pytest.mark.parametrize("feasible", [lambda T, P: T < P, lambda T, P, seed: T < P])
def test_feasible_may_take_the_seed_or_not(feasible):
    design = tg.SequentialDesign(INPUTS | {"P": (0, 2)}, feasible=feasible)
    assert all(row["T"] < row["P"] for row in design.suggest(4))


def test_a_seed_that_could_not_be_honoured_is_refused(tmp_path):
    with pytest.raises(ValueError, match="is a Seed"):
        tg.SequentialDesign(INPUTS, noisy=False)
    with pytest.raises(RuntimeError, match="no place for the seed"):
        tg.SequentialDesign(INPUTS).run(lambda x: x[0], 3)
    with pytest.raises(ValueError, match="names two"):
        tg.SequentialDesign(INPUTS, outputs=["seed"])
    with pytest.warns(UserWarning, match=r"for the inputs \['seed'\]"):
        tg.SequentialDesign(INPUTS).run(tg.Command(["echo", "{T}"], tmp_path), 1, progress=False)
