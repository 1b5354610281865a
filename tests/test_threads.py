"""That threads change no result, and that the user's setting holds wherever their code runs."""

import subprocess
import sys
import threading

import pytest
import torch

import torchgradent as tg
from tests.helpers import UNIT_SQUARE, assert_close, cliff, points
from torchgradent import _threads
from torchgradent.maths import tiles

X, TEST = points(14), points(300, seed=1)


@pytest.fixture
def threads():
    """Sets torch's number of threads, for the length of the test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def on_a_new_thread():
    seen = []
    thread = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
    thread.start()
    thread.join()
    return seen[0]


def test_only_our_own_thread_is_kept_to_one(threads):
    threads(3)
    with pytest.raises(KeyboardInterrupt), _threads.one_thread():
        assert (torch.get_num_threads(), on_a_new_thread()) == (1, 3)
        raise KeyboardInterrupt
    assert (torch.get_num_threads(), on_a_new_thread()) == (3, 3)


@pytest.mark.parametrize("allowed", [1, 2])
def test_no_more_threads_are_used_than_the_user_allows(threads, allowed):
    threads(allowed)
    together = threading.Barrier(allowed, timeout=60)

    def work(_):
        together.wait()
        return threading.get_ident(), torch.get_num_threads()

    with _threads.one_thread():
        seen = {*_threads.in_parallel(work, range(8), X.device)}
    assert [count for _, count in seen] == [1] * allowed


def test_work_goes_on_after_the_main_thread_has_ended():
    script = """
import threading, torch
from torchgradent._threads import in_parallel, one_thread
def later():
    threading.main_thread().join()
    with one_thread():
        print(sum(in_parallel(abs, [-1, -2], torch.device("cpu"))))
torch.set_num_threads(2)
threading.Thread(target=later).start()
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "3\n"


def test_the_users_functions_see_their_own_setting(threads, brief_training):
    threads(3)
    seen = {}

    def noting(name, function):
        def noted(*arguments):
            seen.setdefault(name, set()).add(torch.get_num_threads())
            return function(*arguments)

        return noted

    criterion = noting("criterion", lambda X: X.sum((1, 2)))
    design = tg.SequentialDesign(
        UNIT_SQUARE,
        feasible=lambda x: noting("feasible", lambda: x[0] < 0.9)(),
        strategy=noting("strategy", lambda *_: criterion),
    )
    design.run(lambda x: noting("simulator", cliff)(x), 12, progress=False)
    assert seen == {name: {3} for name in ("feasible", "strategy", "criterion", "simulator")}


def answers(model):
    x = TEST.clone().requires_grad_()
    posterior = model.posterior(x)
    gradient = tg.gradient_posterior(model, TEST)
    with torch.inference_mode():
        joint = model.posterior(TEST[:40]).covariance_matrix
        entropy = tg.GradEnt(model, 3.0)(TEST[:, None])
    (slope,) = torch.autograd.grad(posterior.variance.sum(), x)
    return posterior.mean, posterior.variance, slope, gradient.covariance, joint, entropy


@pytest.mark.parametrize("simulator", [cliff, lambda x: (x.sum(-1) > 1) + 0.1 * x[:, 0]])
def test_tiles_and_workers_change_no_prediction(threads, monkeypatch, simulator):
    model = tg.SingleTaskDeepGP(X, simulator(X)).fit()
    whole = answers(model)
    monkeypatch.setattr(tiles, "CPU_TILE", 2**11)
    threads(2)
    for found, expected in zip(answers(model), whole, strict=True):
        assert_close(found, expected, 1e-4, 1e-5 * expected.abs().max().item())


def test_chains_that_train_in_parts_end_where_they_would_together(
    threads, monkeypatch, brief_training
):
    def fitted():
        return tg.SingleTaskDeepGP(X, cliff(X)).fit().W

    together = fitted()
    monkeypatch.setattr(tiles, "CPU_TILE", 2**10)
    in_turn = fitted()
    threads(2)
    assert fitted().equal(in_turn)
    assert_close(in_turn, together, 1e-3, 1e-3)
