"""The runs that a deep GP is given: checked, copied, and scaled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Normalize, Standardize
from scipy.spatial import KDTree
from torch import Tensor

from torchgradent._checks import (
    as_bounds,
    as_float64,
    as_outputs,
    check_dimension,
    check_finite,
    shape_of,
)
from torchgradent._internals import input_width
from torchgradent._limits import MAX_SIZE, check_runs
from torchgradent._warn import warn
from torchgradent.space.columns import aligned, as_columns, in_order_of, is_frame
from torchgradent.space.fields import Real
from torchgradent.space.points import PointReader
from torchgradent.training import inducing
from torchgradent.training.components import MANY, bands_of, find_curves, group_outputs

# Inputs this close, in the unit cube, are the same input.
SAME_INPUT = 1e-7
# Scaled data are rounded to this grid. A Markov chain magnifies the last bit of its data, so
# without it a change of units would give different imputations. It is far below the jitter.
GRID = 2.0**-24


def on_grid(values: Tensor) -> Tensor:
    return (values / GRID).round() * GRID


class Assignment(NamedTuple):
    """The outputs that one group models: some columns, or a band of their components."""

    columns: list[int]
    band: tuple[int, int] = (0, 0)  # `bands_of` gives these. The default is all components.
    inducing: int = 0  # The number of inducing runs, or 0 if every run is used.


class Scaled(NamedTuple):
    """Some outputs and the runs that have them, scaled as the nodes see them."""

    rows: Tensor  # n indices of the runs
    X: Tensor  # n x d, centred on the unit cube
    Y: Tensor  # n x m, standardised
    noise: Tensor | None  # n known noise variances
    noise_factors: Tensor | None = None  # n factors on the noise, if runs are pooled

    def conflict(self) -> tuple[int, int] | None:
        """Returns the latest two runs with the same input and different outputs, if any."""
        if len(self.X) < 2:
            return None
        X = self.X.cpu().numpy()
        index = torch.arange(len(self.X), device=self.X.device)
        near = KDTree(X).query(X, min(len(X), 8), p=math.inf, distance_upper_bound=SAME_INPUT)[1]
        near = index.new_tensor(near).minimum(index[:, None])  # The earlier runs at each input.
        lead = self.Y @ torch.linspace(
            1, 2, self.Y.shape[1], dtype=self.Y.dtype, device=self.Y.device
        )
        clashes = ((lead[near] - lead[:, None]).abs() > 1e-6).nonzero()
        if len(clashes) == 0:
            return None
        i, j = clashes[-1]
        return int(self.rows[near[i, j]]), int(self.rows[i])


class TrainingData(torch.nn.Module):
    """Runs in the user's units, and the maps to a centred unit cube and to standard outputs.

    BoTorch's transforms would do, but for their floor of 1e-8 on a range or a spread.

    Attributes:
        reader: The reader of new points.
        output_names: The names of the columns of `Y`, if it came as a frame of several.
        in_curve: For each output, the number of the curve that it is a value of, or 0. A curve's
            values share a scale and a hidden layer.
        is_noise_estimated: Whether `Yvar` is a campaign's estimate, and not the user's. It is then
            NaN for any output whose noise is still to be learned.
    """

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None
    bounds: Tensor | None
    in_curve: Tensor
    output_names: tuple[str, ...] = ()
    is_noise_estimated = False

    def __init__(
        self,
        X: Tensor,
        Y: Tensor,
        Yvar: Tensor | None,
        bounds: Tensor | None,
        reader: PointReader,
        curves: Sequence[Sequence[int]] = (),
    ) -> None:
        super().__init__()
        check_runs(len(X))
        if empty := Y.isnan().all(0).nonzero()[:, 0].tolist():
            raise ValueError(f"Output {empty[0]} is NaN in every run. Leave it out.")
        size = Y.nan_to_num().abs().max().item()
        if size > MAX_SIZE:
            raise ValueError(
                f"Expected outputs of at most {MAX_SIZE:g} in size, but got {size:g}, whose "
                "variance could not be held. Leave that run out, or change the units."
            )
        for name, value in {"X": X, "Y": Y, "Yvar": Yvar, "bounds": bounds}.items():
            self.register_buffer(name, None if value is None else value.detach().clone())
        self.register_buffer("in_curve", Y.new_zeros(Y.shape[1], dtype=torch.long))
        for number, columns in enumerate(curves, 1):
            self.in_curve[list(columns)] = number
        self.reader = reader

    @property
    def curves(self) -> list[list[int]]:
        numbers = range(1, int(self.in_curve.max()) + 1)
        return [(self.in_curve == number).nonzero()[:, 0].tolist() for number in numbers]

    def has_known_noise(self, column: int) -> bool:
        return self.Yvar is not None and not self.Yvar[0, column].isnan()

    @classmethod
    def parse(cls, X: Any, Y: Any, Yvar: Any, bounds: Any) -> TrainingData:
        """Checks a user's arguments, and builds the data from them.

        If the inputs come with names, later points must have them too.
        """
        if getattr(X, "ndim", 2) > 2:
            raise UnsupportedError(
                f"Expected `train_X` of shape n x d, but got {list(X.shape)}. The deep GP has no "
                "batch mode: fit one model for each batch, and use `leave_one_out` in place of "
                "batch_cross_validation."
            )
        Y, Yvar = aligned(Y, X, "train_Y"), aligned(Yvar, X, "train_Yvar")
        names = list(as_columns(X, "train_X") or ())
        if names and all(isinstance(name, str) for name in names):
            reader = PointReader(dict.fromkeys(names, Real(-math.inf, math.inf)))
        elif (X := as_float64(X, "train_X")).ndim == 2:
            reader = PointReader.unnamed(X.shape[1])
        else:
            raise ValueError(
                f"Expected `train_X` of shape n x d with n >= 1, but got {shape_of(X)}."
            )
        check_dimension(len(reader.fields))
        X = reader.read_rows(X, "train_X")
        check_runs(len(X))
        if bounds is not None:
            bounds = as_bounds(in_order_of(bounds, names), X.shape[1], X.device)
            _check_widths(bounds, X)
        names = [name for name in as_columns(Y, "train_Y") or () if isinstance(name, str)]
        names = names if is_frame(Y) and len(names) > 1 else []
        Y, Yvar = _outputs(Y, _in_order(Yvar, names, "train_Yvar"), X, None, "train_")
        data = cls(X, Y, Yvar, bounds, reader, find_curves(Y))
        data.output_names = tuple(names)
        return data

    def extended(self, X: Any, Y: Any, Yvar: Any = None) -> TrainingData:
        """Returns new data, with these runs followed by the given ones."""
        if (Yvar is None) != (self.Yvar is None or self.is_noise_estimated):
            raise ValueError(
                "Expected noise variances for the new runs if, and only if, the model was "
                f"built with `train_Yvar`, but got {'none' if Yvar is None else 'some'}."
            )
        Y, Yvar = aligned(Y, X, "Y"), aligned(Yvar, X, "Yvar")
        X = self.reader.read_rows(X, "X", self.X.device)
        Y = _in_order(Y, self.output_names, "Y")
        Yvar = _in_order(Yvar, self.output_names, "Yvar")
        Y, Yvar = _outputs(Y, Yvar, X, self.Y.shape[1], "")
        noise = self.Yvar
        if noise is not None:
            noise = torch.cat([noise, noise.mean(0).expand_as(Y) if Yvar is None else Yvar])
        X = torch.cat([self.X, X])
        Y = torch.cat([self.Y, Y])
        data = TrainingData(X, Y, noise, self.bounds, self.reader, self.curves)
        data.output_names, data.is_noise_estimated = self.output_names, self.is_noise_estimated
        return data

    def holds(self, X: Tensor | None, Y: Tensor | None, Yvar: Tensor | None) -> bool:
        """Returns whether the given tensors equal the runs held here."""
        return all(
            own is other
            if own is None or other is None
            else own.nan_to_num(torch.inf).equal(other.to(own).nan_to_num(torch.inf))
            for own, other in ((self.X, X), (self.Y, Y), (self.Yvar, Yvar))
        )

    def input_map(self) -> tuple[Tensor, Tensor]:
        """Returns the inputs' centres and widths.

        A constant input is infinitely wide, so it has no effect.
        """
        low, high = self.X.aminmax(dim=0) if self.bounds is None else self.bounds
        return low + (high - low) / 2, (high - low).where(high > low, torch.inf)

    def output_map(self) -> tuple[Tensor, Tensor]:
        """Returns the outputs' centres and spreads. A constant output's spread is its own size."""
        centre = self.Y.nanmean(0)
        varies = self.Y.nan_to_num(-torch.inf).amax(0) > self.Y.nan_to_num(torch.inf).amin(0)
        variance = (self.Y - centre).square().nanmean(0) * varies
        for columns in self.curves:
            variance[columns] = variance[columns].mean()
        return centre, variance.sqrt().where(variance > 0, centre.abs().where(centre != 0, 1.0))

    def scaled(self, columns: Sequence[int]) -> Scaled:
        """Returns the scaled runs of these outputs, which must all be present in the same runs."""
        origin, width = self.input_map()
        centre, spread = self.output_map()
        first = columns[0]
        columns = list(columns)
        rows = (~self.Y[:, first].isnan()).nonzero()[:, 0]
        X = (self.X[rows] - origin) / width
        Y = ((self.Y - centre) / spread)[rows][:, columns]
        noise = None
        if self.Yvar is not None and self.has_known_noise(first):
            noise = (self.Yvar[rows, first] / spread[first].square()).float().double()
        return Scaled(rows, on_grid(X), on_grid(Y), noise)

    def alike(self) -> list[list[int]]:
        """Returns the sets of outputs that could share a factorisation.

        The outputs of a set have the same runs and the same noise.
        """
        labels = self.Y.isnan().unique(dim=1, return_inverse=True)[1].tolist()
        apart = (-1 - j if self.has_known_noise(j) else own for j, own in enumerate(labels))
        return _gather(range(len(labels)), apart)

    def groups(self) -> list[list[int]]:
        """Returns the sets of outputs that should share a hidden layer and a factorisation."""
        in_curves = {j for columns in self.curves for j in columns}
        groups = []
        for columns in self.alike():
            groups += [own for curve in self.curves if (own := sorted({*curve} & {*columns}))]
            if free := [j for j in columns if j not in in_curves]:
                groups += _gather(free, group_outputs(*self.scaled(free)[1:3]))
        return sorted(groups)

    def assignments(self, groups: list[list[int]]) -> list[Assignment]:
        """Returns the assignments for these groups of outputs, with some split into bands.

        Curves are split. So are many similar outputs, if there are few other groups.
        """
        in_curves = {j for columns in self.curves for j in columns}
        assignments = []
        for columns in groups:
            banded = len(columns) > MANY and (len(groups) <= 2 or columns[0] in in_curves)
            bands = bands_of(self.scaled(columns).Y) if banded else [(0, 0)]
            large = (~self.Y[:, columns[0]].isnan()).sum() > inducing.MAX_EXACT
            assignments += [
                Assignment(columns, band, inducing.FIRST_STAGE if large else 0) for band in bands
            ]
        return assignments


def _gather(columns: Sequence[int], labels: Any) -> list[list[int]]:
    """Groups the columns that have the same label."""
    groups: dict[int, list[int]] = {}
    for column, label in zip(columns, labels, strict=True):
        groups.setdefault(int(label), []).append(column)
    return list(groups.values())


def _in_order(Y: Any, names: Sequence[str], argument: str) -> Any:
    """Puts the named columns of `Y` in the order of the outputs' `names`, if both have names."""
    if not names or (columns := as_columns(Y, argument)) is None:
        return Y
    if absent := [name for name in names if name not in columns]:
        raise ValueError(
            f"Expected the outputs {list(names)} in `{argument}`, but it lacks {absent}."
        )
    return list(zip(*(columns[name] for name in names), strict=True))


def _outputs(Y: Any, Yvar: Any, X: Tensor, m: int | None, prefix: str) -> tuple[Tensor, Any]:
    """Checks outputs and their noise variances, and returns them as tensors.

    Some of a run's outputs may be missing, as NaN, but not all.
    """
    Y = as_outputs(Y, f"{prefix}Y", len(X), m, X.device)
    missing = Y.isnan() & ~Y.isnan().all(-1, keepdim=True)
    check_finite(Y.masked_fill(missing, 0.0), f"{prefix}Y")
    if Yvar is not None:
        Yvar = as_outputs(Yvar, f"{prefix}Yvar", len(Y), Y.shape[1], X.device).masked_fill(
            missing, 0.0
        )
        if (check_finite(Yvar, f"{prefix}Yvar") < 0).any():
            raise ValueError(f"Expected `{prefix}Yvar` >= 0, but got {Yvar.min().item()}.")
    return Y, Yvar


def _check_widths(bounds: Tensor, X: Tensor) -> None:
    """Rejects bounds of zero width on an input that varies, and warns if they look transposed."""
    is_flat = (bounds[0] == bounds[1]) & (X.amax(0) > X.amin(0))
    if is_flat.any():
        j = is_flat.tolist().index(True)
        raise ValueError(
            f"`bounds` gives input {j} zero width, at {bounds[0, j].item():g}, but it varies in "
            "`train_X`. Expected 2 x d bounds, the lower row first: transpose a list of pairs."
        )

    def overlap(box: Tensor) -> Tensor:
        """Returns the least overlap of the box with the runs' range, over the inputs.

        The overlap is the length of their intersection over that of their union.
        """
        low, high = X.aminmax(dim=0)
        common = high.minimum(box[1]) - low.maximum(box[0])
        return (common / (high.maximum(box[1]) - low.minimum(box[0]))).min()

    if X.shape[1] == 2 and overlap(bounds) < 0.5 < overlap(bounds.T):
        warn(
            f"`bounds` was read as 2 x d, the lower row first, which gives the ranges "
            f"{bounds.T.tolist()}. The runs do not fit those: transpose a list of pairs."
        )


def bounds_from_transforms(input_transform: Any, outcome_transform: Any) -> Tensor | None:
    """Accepts the transforms that the model has built in, and returns any bounds that they fix."""
    for transform, accepted in ((input_transform, Normalize), (outcome_transform, Standardize)):
        if transform is not None and type(transform) is not accepted:
            raise UnsupportedError(
                f"Expected {accepted.__name__} or no transform, but got "
                f"{type(transform).__name__}. Transform the data before building the model."
            )
    if input_transform is None or input_transform.learn_bounds:
        return None
    indices = getattr(input_transform, "indices", None)
    complete = indices is None or indices.tolist() == list(range(input_width(input_transform)))
    return input_transform.bounds if complete else None
