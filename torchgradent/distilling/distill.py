"""`tg.distill`: what the network learns from, how large it is, and how close it comes."""

from __future__ import annotations

from typing import NamedTuple

import torch
from botorch.models.model import Model
from torch import Generator, Tensor
from tqdm.auto import tqdm

from torchgradent._checks import check_count
from torchgradent._warn import is_watched, warn
from torchgradent.design.sequential_design import SequentialDesign
from torchgradent.distilling.failures import distil_failures
from torchgradent.distilling.layers import Features, affine, gated
from torchgradent.distilling.network import Distilled
from torchgradent.distilling.sampling import Sampler
from torchgradent.distilling.source import Source
from torchgradent.distilling.training import fit_mean, fit_variance
from torchgradent.emulators.base import Effort
from torchgradent.running.progress import percent
from torchgradent.space.fields import Choice

# The network widths that are tried in turn, each with its number of training steps. The last is
# only for several outputs: a network with one output must evaluate within a microsecond.
SIZES = ((16, 2000), (24, 4000), (40, 7000), (64, 8000))
VARIANCE_STEPS = 1000
# The gap is the network's departure from the emulator. As a share of the emulator's own error, it
# is small enough below `ENOUGH`, and gets a warning above `TOO_WIDE`.
ENOUGH, TOO_WIDE = 0.1, 0.5
# The number of points in one sample of the emulator's means, and a budget for its points times
# output columns.
POINTS, VALUES = 2**14, 2**23
BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"


def distill(
    design_or_model: SequentialDesign | Model, *, seed: int = 0, progress: bool = True
) -> Distilled:
    """Train a small network on the emulator's predictions, to stand in for it where speed counts.

    It takes the smallest of a few sizes that departs from the emulator by much less than the
    emulator's own error, and warns if none does. Its variance includes that departure.

    Args:
        design_or_model: A `SequentialDesign`, or a fitted model. The network covers its box, or the
            bounding box of the runs if a model was given no `bounds`.
        seed: The same seed gives the same network.
        progress: Whether to show progress, on standard error.

    Returns:
        A module on the CPU, with no parameters, that maps `... x d` points to `... x m` means. Its
        `moments` adds variances. Its `gap` is the root mean square departure, over the range.
        A module distilled from a design also has `prob_failure`, which approximates the design's.

    Raises:
        UnsupportedError: If it is neither a design nor a model that is supported.

    Example:
        >>> design = tg.SequentialDesign({"a": (0, 1), "b": (0, 1)})
        >>> design = design.run(lambda a, b: abs(a - b), budget=12, progress=False)
        >>> small = tg.distill(design, progress=False)
        >>> small(torch.rand(5, 2)).shape, small.gap < design.estimate_error()
        (torch.Size([5, 1]), True)
    """
    generator = Generator("cpu").manual_seed(check_count(seed, "seed", 0))
    source = Source(design_or_model)
    options = {"mininterval": 0.1 if is_watched() else 10, "bar_format": BAR, "leave": False}
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        tqdm(desc="Distilling: sampling", total=1, disable=not progress, **options) as bar,
    ):
        small = _Lesson(source, generator).learned(bar)
    for name, error in small.facts["estimated_error"].items():
        if (gap := small.facts["gap"][name]) > TOO_WIDE * error:
            warn(
                f"The network departs from the emulator of {name!r} by {percent(gap)} of the "
                f"range, and the emulator's own error is about {percent(error)}. Its `sd` allows "
                "for that. For the emulator's full accuracy, use `freeze` or an ONNX export."
            )
    return small


class Sample(NamedTuple):
    """Points, and the emulator's moments there, on the scale on which it is Gaussian."""

    X: Tensor
    mean: Tensor
    variance: Tensor

    def __add__(self, other: Sample) -> Sample:  # type: ignore[override]
        return Sample(*map(torch.cat, zip(self, other, strict=True)))


class _Lesson:
    def __init__(self, source: Source, generator: Generator) -> None:
        self.source, self.generator = source, generator
        self.emulator = source.emulator.gaussian()
        self.warp = source.emulator.warp.cpu()
        _check_levels(source)
        self.features = Features.of([*source.fields.values()])
        self.size = min(POINTS, max(2 ** (VALUES // len(self.warp.log)).bit_length() // 2, 2048))
        self.groups = {name: list(own) for name, own in source.fitted.columns.items()}

    def _sample(self, X: Tensor, effort: Effort = Effort.NONE) -> Sample:
        moments = self.emulator.moments(X.to(self.emulator.width.device), effort)
        return Sample(X, *(moment.cpu() for moment in moments))

    def learned(self, bar: tqdm) -> Distilled:
        size, generator = self.size, self.generator
        points = Sampler(self.source.fields, generator)
        doubts = self._sample(points.typical(size // 8), Effort.FULL)
        lesson = self._sample(points.anywhere(2 * size))
        centre, scale, weights = self._scales(lesson, doubts)

        def standard(values: Tensor) -> Tensor:
            return values / scale.where(scale > 0, 1.0)

        def misses(layers: list[Tensor], sample: Sample) -> Tensor:
            h = gated(self.features.at(sample.X), layers[:-1])
            return affine(h, layers[-1]) - standard(sample.mean - centre)

        # Extra points go near the cliffs. At first those are found by the emulator's variance, and
        # in later rounds by the network's errors.
        X, odds = doubts.X, standard(standard(doubts.variance)) @ weights
        check, tries = self._sample(points.typical(size)), []
        errors = self._shares(doubts, doubts.variance)
        for width, steps in SIZES[: len(SIZES) - (len(scale) == 1)]:
            bar.set_description_str(f"Distilling: {width} units", refresh=False)
            bar.reset(steps)
            lesson += self._sample(points.near(X, odds, size // 2))
            u, Y = self.features.at(lesson.X), standard(lesson.mean - centre)
            layers = fit_mean(u, Y, weights, width, steps, generator, bar.update)
            gaps = self._shares(check, (scale * misses(layers, check)).square())
            tries.append((max(gaps[k] / max(errors[k], 1e-9) for k in gaps), layers))
            if tries[-1][0] < ENOUGH:
                break
            X, odds = lesson.X, misses(layers, lesson).square() @ weights
        layers = min(tries, key=lambda pair: pair[0])[1]

        bar.set_description_str("Distilling: error bars", refresh=False)
        bar.reset(VARIANCE_STEPS)
        near = points.near(lesson.X, (misses(layers, lesson).square() @ weights).sqrt(), size // 8)
        doubts += self._sample(torch.cat([points.anywhere(size // 8), near]), Effort.FULL)
        u = self.features.at(doubts.X)
        squares = standard(standard(doubts.variance)) + misses(layers, doubts).square()
        spread = fit_variance(
            u, gated(u, layers[:-1]), squares, VARIANCE_STEPS, generator, bar.update
        )

        fresh = self._sample(points.typical(size))
        gaps = self._shares(fresh, (scale * misses(layers, fresh)).square())
        tensors = self.features.tensors | {"centre": centre, "scale": scale, "log": self.warp.log}
        if self.warp.asinh:
            tensors["y_asinh"] = torch.stack(self.warp.asinh)
        for part, own in (("mean", layers), ("variance", spread)):
            tensors |= {f"{part}_{i}": matrix for i, matrix in enumerate(own)}
        facts = self.source.facts | {"estimated_error": errors, "gap": gaps}
        if self.source.has_record:
            bar.set_description_str("Distilling: failures", refresh=False)
            failures, facts["failures"] = distil_failures(self.source, generator, bar)
            tensors |= failures
        small = Distilled(self.source.reader, {k: v.clone() for k, v in tensors.items()}, facts)
        small.gap = max(gaps.values())
        return small

    def _scales(self, lesson: Sample, doubts: Sample) -> tuple[Tensor, Tensor, Tensor]:
        """Returns each column's centre, scale and weight. A well-predicted output weighs more."""
        centre, scale = lesson.mean.mean(0), lesson.mean.std(0)
        weights = torch.zeros_like(scale)
        for own in self.groups.values():
            scale[own] = spread = scale[own].square().mean().sqrt()
            if spread <= 1e-14 * centre[own].abs().max():
                scale[own] = 0.0
            else:
                share = doubts.variance[:, own].mean() / spread**2
                weights[own] = 1 / (len(own) * share.clamp(1e-5, 1.0))
        return centre, scale, weights / weights.sum().clamp(min=1e-300)

    def _shares(self, sample: Sample, squares: Tensor) -> dict[str, float]:
        """Returns each output's root mean of `squares`, in the user's units, over its range."""
        rows, found = self.source.matters(sample.X), {}
        values, squares = self.warp.moments(sample.mean[rows], squares[rows])
        for name, own in self.groups.items():
            span = values[:, own].max() - values[:, own].min()
            varies = span > 1e-13 * values[:, own].abs().max()
            found[name] = (squares[:, own].mean().sqrt() / span).item() if varies else 0.0
        return found


def _check_levels(source: Source) -> None:
    for name, field in source.fields.items():
        if isinstance(field, Choice) and len(field.known) < len(field.levels):
            raise ValueError(f"This model lacks some levels of {name!r}. Distil its design.")
