"""Stochastic imputation: draw the hidden layer, maximise the hyperparameters, and repeat."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchgradent.inference.elliptical import elliptical
from torchgradent.inference.flats import redrawn
from torchgradent.inference.hamiltonian import hamiltonian
from torchgradent.inference.hidden import Chains, HiddenPosterior, Problem
from torchgradent.inference.layer import LENGTHSCALES, NUGGET, VARIANCE
from torchgradent.inference.prior import FLAT, Prior, Stride, maximise
from torchgradent.inference.steepness import steepened
from torchgradent.maths.saturation import HINGE, SWITCH, activate

# Maps a target, its current `W` and a step size per chain to new ones. For a fixed step size
# it must leave the target invariant.
Sampler = Callable[[HiddenPosterior, Tensor, Tensor, Generator], tuple[Tensor, Tensor]]
SAMPLERS: dict[str, Sampler] = {"hamiltonian": hamiltonian, "elliptical": elliptical}

# A switch has runs at -1 and 1 and may have none between. With a shorter lengthscale than
# this along it, the last layer would fall back to its prior mean halfway up the cliff. A
# longer one suits kinks, but leaves the last layer too stiff to shape a curved front.
MIN_SWITCH_LENGTHSCALE = 1.5
# With few runs on its slope there is no front to shape, and any doubt there draws a false cliff.
MIN_BARE_LENGTHSCALE, FEW_RUNS = 3.0, 6
# A hinge's values spread over at most so many lengthscales. Over hundreds, its sloping side is
# white noise, which outlasts every sound chain when a run surprises them.
MAX_HINGE_SPREAD = 2.0


@dataclass(frozen=True)
class Schedule:
    """The course of one fit.

    Attributes:
        starts: How many new chains are started, beside those of a warm update.
        iterations: Rounds of imputation and maximisation.
        heat: The least noise at first. It falls to the prior's own limit over `cooling`, so
            the chains find the coarse shape before fine detail can trap them.
        cooling: That part of the iterations.
        selections: The parts of the iterations after which chains are selected by evidence.
        averaging: The last part of the iterations, over which hyperparameters are averaged.
        gap: Updates of the sampler before each imputation that is kept.
        margin: A chain survives if its evidence is within this many nats per run of the best.
            Weighting by the evidence would leave one chain, and error bars that ignore every
            other explanation.
        refresh: For how many iterations the curvature, which only sets the sampler's pace, is kept.
        steep: Whether to sample the steepness of switches and hinges, and allow for their `walls`.
        veterans: How many of a warm update's chains go on, beside the new ones. With them all, the
            chains soon share one ancestor, and their error bars are too narrow.
        stride: The limits on a step of the hyperparameters.
        floor: The least noise of an exact simulator, which stands for what is not yet resolved.
        few: With fewer runs than this, iterations are cheap and gain little, so there are more.
        wary: Whether `for_runs` allows for few runs to each input. Many explanations fit those
            exactly, so the evidence must not choose, and none should be taken at its word.
        warm: Whether the chains live on from run to run. They are then `redrawn` on the flats,
            lest they stay alike, and their hinges are kept from drifting.
    """

    starts: int
    iterations: int
    heat: float = 0.0
    cooling: float = 0.8
    selections: tuple[float, ...] = ()
    averaging: float = 0.0
    gap: int = 3
    margin: float = 0.4
    refresh: int = 1
    steep: bool = False
    veterans: int | None = None
    stride: Stride = Stride()  # noqa: RUF009 (immutable)
    floor: float = 0.0
    few: int = 0
    wary: bool = False
    warm: bool = False

    def for_runs(self, n: int, d: int, surprise: float = 0.0) -> Schedule:
        """For `n` runs of `d` inputs. `surprise` is the latest one's squared error."""
        if not self.wary:
            return self
        each = n / d
        longer = min(max(self.few / n, 1.0), 2.5) if each >= 8 else 1.0
        floor = 3e-3 * math.exp(-((max(each - 5, 0) / 3) ** 2))
        return replace(
            self,
            iterations=round(longer * self.iterations),
            margin=self.margin * min(max(20 / each, 1.0), 3.0),
            floor=min(floor, surprise),
        )


def impute(
    problem: Problem,
    chains: Chains,
    schedule: Schedule,
    sampler: Sampler,
    keep: int,
    draws: int,
    generator: Generator,
    tick: Callable[[], object],
) -> Chains:
    """Train `chains`, selecting `keep` of them, then take `draws` imputations from each.

    `tick` is called after each iteration.
    """
    problem, stride = replace(problem, steep=schedule.steep), schedule.stride
    step_size = problem.Y.new_full((len(chains.W),), 0.3)
    evidence = torch.zeros_like(step_size)
    selections = {round(part * schedule.iterations) for part in schedule.selections}
    history, root = [], None
    for iteration in range(1, schedule.iterations + 1):
        hidden_prior, output_prior = _priors(problem, chains, schedule, iteration)
        chains = chains._replace(
            hidden=hidden_prior.clip(chains.hidden), output=output_prior.clip(chains.output)
        )
        if schedule.steep and (root is None or iteration % schedule.refresh == 0):
            chains = steepened(problem, chains, (hidden_prior, output_prior), generator)
            if schedule.warm:
                chains = chains._replace(W=redrawn(problem, chains, 1, generator)[0])
        target = HiddenPosterior(problem, chains)
        if root is not None and iteration % schedule.refresh and iteration not in selections:
            target.curvature_root = root
        elif selections:
            evidence = target.log_evidence().lerp(evidence, 0.5 * (iteration > 1))
            root = target.curvature_root
        W, step_size = sampler(target, chains.W, step_size, generator)
        chains = chains._replace(
            W=W,
            hidden=maximise(target.prior, W[..., None], chains.hidden, hidden_prior, stride),
            output=maximise(target.output_at(W), problem.Y, chains.output, output_prior, stride),
        )
        if iteration in selections:
            kept = _select(evidence / (len(problem.Y) * problem.copies), keep, schedule.margin)
            chains, step_size, evidence = chains.take(kept), step_size[kept], evidence[kept]
            root = None if root is None else root.mT[kept].mT
        if iteration > (1 - schedule.averaging) * schedule.iterations:
            history.append((chains.hidden, chains.output))
        tick()
    if history:
        hidden, output = (torch.stack(thetas).mean(0) for thetas in zip(*history, strict=True))
        chains = chains._replace(hidden=hidden, output=output)
    return _draw(HiddenPosterior(problem, chains), sampler, step_size, draws, schedule, generator)


def _priors(
    problem: Problem, chains: Chains, schedule: Schedule, iteration: int
) -> tuple[Prior, Prior]:
    """Both layers' priors, with the lower limits that hold at this iteration."""
    warmth = max(0.0, 1 - iteration / (schedule.cooling * schedule.iterations))

    def heated(prior: Prior, theta: Tensor) -> Prior:
        low = prior.low.expand_as(theta).clone()
        if schedule.heat:
            # The nugget is relative. Left so, it would drown a node of large variance in noise.
            hot = math.log(schedule.heat) - theta[..., VARIANCE].clamp(min=0.0)
            hot = hot + theta[..., VARIANCE] if prior.absolute else hot
            low[..., NUGGET] += warmth * (hot - low[..., NUGGET]).clamp(min=0.0)
        return replace(prior, low=low)

    output = heated(problem.output_prior, chains.output)
    if schedule.floor and problem.exact and not output.absolute:
        least = math.log(schedule.floor) - chains.output[:, VARIANCE].clamp(min=0.0)
        output.low[:, NUGGET].clamp_(min=least.minimum(output.high[..., NUGGET]))
    along = slice(LENGTHSCALES, LENGTHSCALES + problem.width)
    bare = schedule.steep & ((chains.W.abs() < 1).sum(-1) < FEW_RUNS)
    least = chains.W.new_tensor([MIN_SWITCH_LENGTHSCALE, MIN_BARE_LENGTHSCALE]).log()[bare.long()]
    low, high = output.low[:, along], output.high[..., along]
    held = chains.switch == SWITCH
    if schedule.warm:
        spread = activate(chains.W, chains.switch).std(-1, correction=0)
        least = least.where(held, (spread / MAX_HINGE_SPREAD).log())
        held = held | (chains.switch == HINGE)
    least, held = least[:, : low.shape[1]], held[:, : low.shape[1]]
    allowed = (high > least) & (output.spread[along] < FLAT)  # A user's rule comes first.
    low.copy_(low.maximum(least).where(held & allowed, low))
    return heated(problem.hidden_prior, chains.hidden), output


def _select(evidence_per_run: Tensor, count: int, margin: float) -> Tensor:
    """The indices of the best `count` chains, with copies of the survivors in place of the rest."""
    evidence, order = evidence_per_run.sort(descending=True, stable=True)
    survivors = (evidence >= evidence[0] - margin).sum()
    return order[torch.arange(count, device=order.device) % survivors]


def _draw(
    target: HiddenPosterior,
    sampler: Sampler,
    step_size: Tensor,
    draws: int,
    schedule: Schedule,
    generator: Generator,
) -> Chains:
    """Imputations, the latest first. Nothing adapts here, so the sampler's steps are exact. Warm
    ones start from `redrawn` values, which are only nearly so."""
    W, drawn = target.chains.W, []
    fresh = redrawn(target.problem, target.chains, draws, generator) if schedule.warm else []
    for _ in range(draws):
        W = fresh.pop() if fresh else W
        for _ in range(schedule.gap):
            W, _ = sampler(target, W, step_size, generator)
        drawn.append(target.chains._replace(W=W))
    return Chains.join(*reversed(drawn))
