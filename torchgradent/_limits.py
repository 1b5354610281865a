"""The largest problems that are accepted, and the least that a campaign starts with."""

MAX_RUNS = 20_000
MAX_INPUTS = 100
MAX_LEVELS = 50  # Of all the choices together.
MAX_FIDELITIES = 4
MAX_CURVE = 2000
MAX_SIZE = 1e100  # Of an output. Its variance, and products of that, must fit in float64.
MAX_OUTPUTS = 10_000  # With each value of a curve counted.
MAX_CANDIDATES = 10_000_000
MAX_DEPTH = 100  # Of lists and dicts within each other.
MAX_HIDDEN_WIDTH, MAX_IMPUTATIONS = 100, 10_000


def starting_runs(d: int, objective: object) -> int:
    """An optimum needs only a rough map of the box."""
    return min(2 * d + 4, 5 * d) if objective else 5 * d


def enough_of_truth(d: int) -> int:
    """So many runs of the truth give a first idea of whether a cheap level agrees with it."""
    return max(d + 2, 4)


def starting_runs_by_level(whole: int, d: int, levels: int) -> list[int]:
    """The cheapest level of a fidelity runs the `whole` start, and each dearer one a part of it."""
    least = min(enough_of_truth(d), whole)
    return [*(max(whole // 2**i, least) for i in range(levels - 1)), least if levels > 1 else whole]


def check_runs(n: int) -> None:
    if n > MAX_RUNS:
        raise ValueError(
            f"Expected at most {MAX_RUNS:,} runs, the limit of this method, but got {n:,}. "
            "Use a subset of them."
        )
