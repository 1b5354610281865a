"""A distilled module as an ONNX graph, in the module's own precision."""

from __future__ import annotations

from typing import Any

import numpy as np
from onnx import ModelProto, helper, numpy_helper

from torchgradent.distilling.layers import (
    ASINH,
    CEILING,
    DEPTH,
    LEVEL,
    LOG,
    VARIANCE_DEPTH,
    Tensors,
    failure_layers,
)
from torchgradent.distilling.network import Distilled
from torchgradent.exporting.graph import packaged
from torchgradent.exporting.operators import asinh, cosh, sinh


class _Builder:
    """A builder of an ONNX graph, which collects its nodes and constants."""

    def __init__(self, dtype: np.dtype, prefix: str = "") -> None:
        self.prefix = prefix
        self.dtype = dtype
        self.nodes = list[Any]()
        self.constants = list[Any]()
        self.type = helper.np_dtype_to_tensor_dtype(dtype)

    def __call__(self, operator: str, *inputs: Any, to_be: str = "", **attributes: Any) -> str:
        """Adds a node. An input is the name of another's result, or a constant."""
        names = [own if isinstance(own, str) else self._constant(own) for own in inputs]
        result = to_be or f"{self.prefix}node_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [result], result, **attributes))
        return result

    def _constant(self, value: Any) -> str:
        array = np.asarray(value)
        name = f"{self.prefix}constant_{len(self.constants)}"
        array = array.astype(self.dtype) if array.dtype.kind == "f" else array
        self.constants.append(numpy_helper.from_array(array, name))
        return name

    def affine(self, h: str, weights: np.ndarray) -> str:
        return self("Add", self("MatMul", h, weights[:-1]), weights[-1])

    def gated(self, h: str, layers: list[np.ndarray]) -> str:
        for weights in layers:
            value, switch = (self.affine(h, half) for half in np.split(weights, 2, 1))
            softsign = self("Div", switch, self("Add", 1.0, self("Abs", switch)))
            h = self("Mul", value, self("Add", 1.0, softsign))
        return h

    def features(self, own: dict[str, np.ndarray], d: int) -> str:
        """Adds the features of `X`. A row that is not valid gets some that are not finite."""
        op = self
        x = op("Gather", "X", own["source"], axis=1)
        is_level = own["kind"] == LEVEL
        marks = op("Cast", op("Equal", x, own["codes"]), to=op.type)
        values = op("Where", own["kind"] == LOG, op("Log", x), op("Where", is_level, marks, x))
        if "x_asinh" in own:
            centre, scale = own["x_asinh"]
            mapped = asinh(op, op("Div", op("Sub", x, centre), scale))
            values = op("Where", own["kind"] == ASINH, mapped, values)
        u = op("Mul", own["rate"], op("Sub", values, own["origin"]))
        # Each input has one feature, or one category that it equals. With none, 0 / 0 gives NaN.
        found = op("MatMul", op("Where", is_level, marks, 1.0), np.eye(d)[own["source"]])
        return op("Mul", u, op("MatMul", op("Div", found, found), np.eye(d)[:, :1]))


def network_model(small: Distilled) -> ModelProto:
    own = {name: buffer.cpu().numpy() for name, buffer in small.named_buffers()}
    op = _Builder(own["scale"].dtype)
    d = len(small.facts["inputs"])
    means = [own[f"mean_{i}"] for i in range(DEPTH + 1)]
    variances = [own[f"variance_{i}"] for i in range(VARIANCE_DEPTH + 1)]

    u = op.features(own, d)
    h = op.gated(u, means[:-1])
    gaussian = op("Add", own["centre"], op("Mul", own["scale"], op.affine(h, means[-1])))
    rate = op("Exp", op("Mul", gaussian, own["log"].astype(float)))
    mean = op("Where", own["log"], rate, gaussian)
    if "y_asinh" in own:
        centre, scale = own["y_asinh"]
        t = op("Div", op("Sub", gaussian, centre), np.where(scale > 0, scale, np.inf))
        mean = op("Where", scale > 0, op("Add", centre, op("Mul", scale, sinh(op, t))), mean)
        rate = op("Mul", rate, cosh(op, t))
    op("Identity", mean, to_be="mean")

    excess = op("Max", op("Sub", op("Abs", u), 1.0), 0.0)
    beyond = op("MatMul", op("Mul", excess, excess), np.ones((len(own["rate"]), 1)))
    logarithm = op.affine(op.gated(op("Concat", h, u, axis=1), variances[:-1]), variances[-1])
    variance = op("Add", op("Exp", op("Min", logarithm, CEILING)), beyond)
    op("Mul", op("Mul", own["scale"], rate), op("Sqrt", variance), to_be="sd")

    def port(name: str, columns: int) -> Any:
        return helper.make_tensor_value_info(name, op.type, ["n", columns])

    results = [port(name, len(own["scale"])) for name in ("mean", "sd")]
    return packaged(helper.make_graph(op.nodes, "network", [port("X", d)], results, op.constants))


def add_prob_failure(model: ModelProto, tensors: Tensors, d: int) -> None:
    """Gives a model a further output, `prob_failure`, with a value for each row of `X`."""
    own = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    *hidden, last = (matrix.cpu().numpy() for matrix in failure_layers(tensors))
    op = _Builder(own["rate"].dtype, "failure_")
    u = op.features(own, d)
    log_odds = op.affine(op.gated(op("Min", op("Max", u, -1.0), 1.0), hidden), last)
    # This is 0, or NaN if a feature is not finite, which the clamp above would hide.
    validity = op("MatMul", op("Sub", u, u), np.ones((len(own["rate"]), 1)))
    probability = op("Add", op("Sigmoid", log_odds), validity)
    op("Squeeze", probability, [1], to_be="prob_failure")
    model.graph.node.extend(op.nodes)
    model.graph.initializer.extend(op.constants)
    model.graph.output.append(helper.make_tensor_value_info("prob_failure", op.type, ["n"]))
