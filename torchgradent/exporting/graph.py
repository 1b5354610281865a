"""Converts a recording at one point to an ONNX model of any number of points."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from itertools import count
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from torchgradent.exporting.recorder import Recorder

OPSET = 18
IR_VERSION = 8
# A value that takes more operations than this is computed only at points that use it.
COSTLY = 40
MAX_BYTES = 2**31 - 2**24  # One ONNX file can hold this much.


def model_of(recording: Recorder, results: Sequence[str], d: int, m: int) -> Any:
    """Returns a model that scans the rows of `X`, so its memory does not grow with their number."""
    writer = _Writer(recording)
    names = {"x": "x"}
    nodes = writer.nodes_for(results, names)
    rows = [_declared(names[name], [m]) for name in results]
    body = helper.make_graph(nodes, "point", [_declared("x", [d])], rows)
    size = sum(array.nbytes for array in writer.constants.values())
    if size > MAX_BYTES:
        raise NotImplementedError(f"its factors take {size / 2**30:.1f} GiB, and ONNX holds 2")
    graph = helper.make_graph(
        _scan(body, writer.constants),
        "emulator",
        [_declared("X", ["n", d])],
        [_declared(name, ["n", m]) for name in ("mean", "sd")],
        [numpy_helper.from_array(np.array(a, order="C"), k) for k, a in writer.constants.items()],
    )
    _name_nodes(graph)
    return packaged(graph)


def packaged(graph: Any) -> Any:
    opsets = [helper.make_opsetid("", OPSET)]
    return helper.make_model(
        graph, opset_imports=opsets, ir_version=IR_VERSION, producer_name="torchgradent"
    )


def _scan(body: Any, constants: dict[str, np.ndarray]) -> list[Any]:
    """Returns the nodes that apply `body` to each row of `X`.

    A scan needs a row, so an empty `X` is padded with one.
    """
    constants |= {"zero": np.zeros(1, np.int64), "one": np.ones(1, np.int64)}
    return [
        helper.make_node("Shape", ["X"], ["n"], end=1),
        helper.make_node("Max", ["n", "one"], ["at_least_one"]),
        helper.make_node("Sub", ["at_least_one", "n"], ["extra"]),
        helper.make_node("Concat", ["zero", "zero", "extra", "zero"], ["widths"], axis=0),
        helper.make_node("Pad", ["X", "widths"], ["rows"]),
        helper.make_node("Scan", ["rows"], ["means", "sds"], body=body, num_scan_inputs=1),
        helper.make_node("Slice", ["means", "zero", "n"], ["mean"]),
        helper.make_node("Slice", ["sds", "zero", "n"], ["sd"]),
    ]


def _declared(name: str, shape: list[Any] | None = None) -> Any:
    return helper.make_tensor_value_info(name, TensorProto.DOUBLE, shape)


def _is_tiny(constant: np.ndarray | None) -> bool:
    return constant is not None and constant.size == 1 and 0 < abs(constant.item()) < 1e-37


def _name_nodes(graph: Any) -> None:
    """Names each node after its result. Older runtimes refuse a repeated name, even if empty."""
    for node in graph.node:
        node.name = f"node_{node.output[0]}"
        for attribute in node.attribute:
            if attribute.HasField("g"):
                _name_nodes(attribute.g)


class _Writer:
    """A converter of a recording to ONNX nodes, which writes only the nodes that are needed.

    In its methods, `names` maps the results that have been written to their names in ONNX.
    """

    def __init__(self, recording: Recorder) -> None:
        self.recording = recording
        self.fresh = (f"t{i}" for i in count())
        self.constants: dict[str, np.ndarray] = {}
        self.branches: set[str] = set()
        for name, (operator, inputs, _) in recording.nodes.items():
            shapes = {recording.shapes.get(other) for other in (name, *inputs)}
            if operator == "Where" and len(shapes) == 1 and None not in shapes:
                own = self._needed([inputs[1]], {*self._needed(inputs[::2], ())})
                self.branches |= {name} if len(own) > COSTLY else set()

    def _needed(self, results: Iterable[str], written: Collection[str]) -> list[str]:
        wanted = set(results)
        needed = []
        for name, node in reversed(self.recording.nodes.items()):
            if name in wanted and name not in written:
                needed.append(name)
                wanted.update(node.inputs[::2] if name in self.branches else node.inputs)
        return needed[::-1]

    def nodes_for(self, results: Iterable[str], names: dict[str, str]) -> list[Any]:
        nodes = []
        for name in self._needed(results, names):
            nodes += (
                self._branch(name, names) if name in self.branches else self._plain(name, names)
            )
        return nodes

    def _plain(self, name: str, names: dict[str, str]) -> list[Any]:
        operator, inputs, attributes = self.recording.nodes[name]
        constants = self.recording.constants
        self.constants |= {k: constants[k] for k in inputs if k in constants}
        names[name] = next(self.fresh)
        sources = [names.get(k, k) for k in inputs]
        if operator in ("Add", "Sub") and any(_is_tiny(constants.get(k)) for k in inputs):
            # Runtimes drop the addition of what is zero in float32. They leave a `Sum` alone.
            second = next(self.fresh)
            sign = helper.make_node(
                "Neg" if operator == "Sub" else "Identity", sources[1:], [second]
            )
            return [sign, helper.make_node("Sum", [sources[0], second], [names[name]])]
        return [helper.make_node(operator, sources, [names[name]], **attributes)]

    def _branch(self, name: str, names: dict[str, str]) -> list[Any]:
        """Writes a `Where` whose first choice is computed only if some entry takes it."""
        marks, chosen, otherwise = self.recording.nodes[name].inputs
        inner = dict(names)
        work = self.nodes_for([chosen], inner) + self._plain(name, inner)
        kept, numbers, most, any_marked, names[name] = (next(self.fresh) for _ in range(5))
        skip = [helper.make_node("Identity", [names[otherwise]], [kept])]
        branches = {
            "then_branch": helper.make_graph(work, "needed", [], [_declared(inner[name])]),
            "else_branch": helper.make_graph(skip, "skipped", [], [_declared(kept)]),
        }
        return [
            helper.make_node("Cast", [names[marks]], [numbers], to=TensorProto.FLOAT),
            helper.make_node("ReduceMax", [numbers], [most], keepdims=0),
            helper.make_node("Cast", [most], [any_marked], to=TensorProto.BOOL),
            helper.make_node("If", [any_marked], [names[name]], **branches),
        ]
