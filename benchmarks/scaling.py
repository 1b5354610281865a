"""How near `GradEnt` comes to the machine's own rates, on the CPU and on any `--device`."""

from __future__ import annotations

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import torch

import torchgradent as tg
from benchmarks.measuring import hypercube, seconds
from benchmarks.results import open_results, parser
from torchgradent.test_functions import Plateau

# Runs, inputs, and the number of candidates to score.
CASES = ((300, 5, 5_000), (200, 20, 2_000), (60, 2, 100_000))


def measure(n: int, d: int, count: int, seed: int, device: torch.device) -> dict:
    X = (2 * hypercube(n, d, seed) - 1).to(device)
    model = tg.SingleTaskDeepGP(X, Plateau(d).to(device)(X))
    row = {"fit": seconds(partial(model.fit, seed))}
    candidates = (2 * hypercube(count, d, seed + 1) - 1).to(device)[:, None]
    criterion = torch.no_grad(tg.GradEnt(model, threshold=10.0))
    criterion(candidates[:100])
    row["score"] = seconds(partial(criterion, candidates))

    # The least work in one candidate's score: a triangular solve for each row of correlations, and
    # an exponential for each correlation. The hidden layer has the value and the gradient, and the
    # last layer the gradient.
    (s, p, _), chains = model.W.shape, model.hidden.theta().shape[0]
    solves = chains * p * (1 + d) + s * (p + d)
    exponentials = (2 * chains * p + 2 * s) * n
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
    for (n, d, count), device in product(CASES, dict.fromkeys([torch.device("cpu"), args.device])):
        key = {"n": n, "d": d, "seed": args.first_seed, "device": str(device)}
        results.ensure(partial(in_new_process, n, d, count, args.first_seed, device), **key)
        (row,) = results.select(**key)
        rate = count / row["score"]
        figures = row["fit"], f"{count:,}", f"{rate:,.0f}", row["least"] * rate
        rows.append([device, n, d, *figures, round(row["gflops"]), row["gib"]])
    header = ["device", "runs", "inputs", "fit, s", "candidates", "scored a second"]
    results.print_table([*header, "share of its rate", "GFLOP/s", "host's peak GiB"], rows)


if __name__ == "__main__":
    main()
