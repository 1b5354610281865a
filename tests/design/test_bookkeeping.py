"""Whatever is done to a campaign, no run is lost, doubled or changed."""

import random

import pytest

import torchgradent as tg

INPUTS = {"T": (300, 310), "n": tg.Integer(1, 3), "fluid": tg.Choice(["a", "b"]), "g": 9.81}
OUTPUTS = ["lift", "curve"]


def state(design):
    """The design's runs in the terms of the plain record."""
    rows = design.to_frame()[list(INPUTS)].to_dict("records")
    return [
        (row, run.status, run.y, dict(run.recorded))
        for row, run in zip(rows, design.runs, strict=True)
    ]


@pytest.mark.filterwarnings("ignore:Only .* runs have")  # Its curves go missing at random.
@pytest.mark.parametrize("seed", range(6))
def test_random_sequences_agree_with_a_plain_record(seed, tmp_path):
    rng, path = random.Random(seed), tmp_path / "c.json"
    options = {"outputs": OUTPUTS, "noisy": seed % 2 == 1, "num_initial": 12, "num_candidates": 20}
    design = tg.SequentialDesign(INPUTS, seed, checkpoint=path, **options)
    finished, pending, given_up = [], [], []
    actions = ["suggest", "tell", "rounded", "partial", "fail", "cancel", "give up", "late", "bad"]
    for step in range(45):
        action = rng.choice([*actions, "save", "resume"]) if pending else "suggest"
        y = {"lift": rng.random(), "curve": (rng.random(), rng.random(), 1.0)}
        i = rng.randrange(len(pending) or 1)
        if action == "suggest":
            pending += design.suggest(rng.randint(1, 3))
        elif action in ("tell", "rounded", "partial", "fail"):
            row = pending.pop(i)
            row = row | {"T": round(row["T"], 4)} if action == "rounded" else row
            y |= {"partial": {"curve": None}, "fail": dict.fromkeys(y)}.get(action, {})
            design.tell([row | y | {"step": step}])
            finished.append(
                (row, *(("failed", None) if action == "fail" else ("ok", y)), {"step": step})
            )
        elif action == "cancel":
            design.cancel(len(finished) + i)
            del pending[i]
        elif action == "give up":
            design.mark_failed(len(finished) + i)
            given_up.append(len(finished))
            finished.append((pending.pop(i), "failed", None, {}))
        elif action == "late" and given_up:
            row = finished[index := given_up.pop()][0]
            design.tell([row | y])
            finished[index] = (row, "ok", y, {})
        elif action == "bad":
            with pytest.raises(ValueError, match="row 1"):
                design.tell([pending[i] | y, pending[i] | y | {"n": 1.5}])
        elif action == "save":
            design.save(tmp_path / "copy.json")
            assert tg.SequentialDesign.load(tmp_path / "copy.json").runs == design.runs
        elif action == "resume":
            design = tg.SequentialDesign(INPUTS, checkpoint=path)
        assert state(design) == finished + [(row, "pending", None, {}) for row in pending]
        assert tg.SequentialDesign.load(path).runs == design.runs
