"""How near scoring comes to the machine's own rates."""

from __future__ import annotations

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import torch

import torchgradent as tg
from benchmarks.measuring import hypercube, seconds
from benchmarks.results import open_results, parser
from benchmarks.speed import whole_score
from torchgradent.test_functions import Plateau

# Runs, inputs, and the numbers of candidates to score.
CASES = ((300, 5, (10_000,)), (200, 20, (2_000,)))


def measure(n: int, d: int, counts: tuple[int, ...], seed: int, device: torch.device) -> dict:
    X = (2 * hypercube(n, d, seed) - 1).to(device)
    model = tg.SingleTaskDeepGP(X, Plateau(d).to(device)(X))
    row = {"fit": seconds(partial(model.fit, seed)), "score": {}}
    for count in counts:
        candidates = (2 * hypercube(count, d, seed + 1) - 1).to(device)
        row["score"][count] = seconds(partial(whole_score, model, candidates))

    # The least work in one candidate's score: a triangular solve for each row of correlations
    # (value and gradient, in both layers), and an exponential for each correlation.
    (s, p, _), chains = model.W.shape, model.hidden.theta().shape[0]
    solves = chains * p * (2 + d) + s * (1 + 2 * p + d)
    exponentials = (4 * chains * p + 3 * s) * n
    A = torch.rand(1024, 1024, dtype=torch.float64, device=device)
    flops = 2 * 1024**3 / seconds(lambda: A @ A, 9)
    rate = A.numel() / seconds(A.exp, 9)
    return row | {
        "least": solves * n**2 / flops + exponentials / rate,
        "gflops": flops / 1e9,
        "exp_ns": 1e9 / rate,
        "gib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }


def in_new_process(*arguments: object) -> dict:
    """So that the peak memory is that of one case."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def main() -> None:
    args = parser("scaling", __doc__, seeds=1).parse_args()
    results, rows = open_results(args), []
    for n, d, counts in CASES:
        key = {"n": n, "d": d, "seed": args.first_seed, "device": str(args.device)}
        results.ensure(partial(in_new_process, n, d, counts, args.first_seed, args.device), **key)
        (row,) = results.select(**key)
        for count, time in row["score"].items():
            rows.append(
                [n, d, row["fit"], count, time, row["least"] * int(count) / time, row["gib"]]
            )
    results.print_table(
        ["n", "d", "fit, s", "candidates", "score, s", "share of peak rate", "peak GiB"], rows
    )
    print(f"Matrix product: {row['gflops']:.0f} GFLOP/s. Exponential: {row['exp_ns']:.2f} ns.")


if __name__ == "__main__":
    main()
