"""The reader gives a log's right value, or says that it is missing, or stops: never another."""

import math
import random

from tests.reading.logs import Writer
from torchgradent.reading.reader import Reader
from torchgradent.reading.result import Wanted

LOGS = 1500


def outcomes(path, awkward, seeds=range(LOGS)):
    """For each output of each log: what came of it, with the log."""
    for seed in seeds:
        log = Writer(random.Random(seed), awkward).write()
        path.write_text(log.text)
        try:
            reading = Reader(path, bool(seed % 2), Wanted(tuple(log.truth)), {}, ()).read()
        except ValueError:
            yield "missing", seed, log
            continue
        for name, truth in log.truth.items():
            value = None if reading.problem else reading.value[name]
            if reading.problem:
                yield "stopped", seed, log
            elif value is None or math.isnan(value):
                yield "right" if truth is None else "missing", seed, log
            else:
                is_right = truth is not None and math.isclose(value, truth, rel_tol=1e-12)
                yield "right" if is_right else "wrong", seed, log


def test_an_ordinary_log_is_read(tmp_path):
    for outcome, seed, log in outcomes(tmp_path / "log", awkward=False):
        assert outcome == "right", f"Seed {seed}, for {log.truth}:\n{log.text}"


def test_no_log_gives_another_number(tmp_path):
    found = []
    for outcome, seed, log in outcomes(tmp_path / "log", awkward=True):
        assert outcome != "wrong", f"Seed {seed}, for {log.truth}:\n{log.text}"
        found.append(outcome)
    assert found.count("right") > len(found) / 2  # A reader that always stopped would be safe too.
