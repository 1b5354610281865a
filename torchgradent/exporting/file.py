"""`tg.export`."""

from __future__ import annotations

import json
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from torchgradent.design.sequential_design import SequentialDesign
from torchgradent.design.views import column_names, truth_of
from torchgradent.exporting.recorder import Recorder
from torchgradent.models.base import freeze, point_reader_of, whole_emulator
from torchgradent.space.fields import Choice, Count
from torchgradent.storage.files import PathLike, write_atomically


def export(design_or_model: SequentialDesign | Model, path: PathLike) -> None:
    """Write the emulator as one ONNX file, which needs neither Python nor this package to run.

    It maps `"X"`, `n x d` in float64, to `"mean"` and `"sd"`, `n x m`, as `predict` does. A point
    with an unknown code for a choice, or with no logarithm, gives NaN. The metadata has, as JSON,
    `inputs`, `bounds`, `integers`, `choices`, `constants`, `outputs` and `log_scale`.

    Args:
        design_or_model: A `SequentialDesign`, or a fitted model.
        path: The file, which is replaced.

    Raises:
        ImportError: If the `onnx` extra is not installed.
        UnsupportedError: If the model has a part that ONNX lacks, or is too large for it.

    Example:
        >>> design = tg.SequentialDesign({"a": (0, 1), "b": (0, 1)})
        >>> design = design.run(lambda a, b: a + b, budget=10, progress=False)
        >>> tg.export(design, "sum.onnx")
    """
    if find_spec("onnx") is None:
        raise ImportError("Export needs onnx. Install it with `pip install 'torchgradent[onnx]'`.")
    from torchgradent.exporting.graph import model_of

    if not (path := Path(path)).parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if path.suffix.lower() == ".json":
        raise ValueError(f"{path} is named like a campaign file. Give the export a .onnx name.")
    design = truth_of(design_or_model) if isinstance(design_or_model, SequentialDesign) else None
    model: Any = design_or_model if design is None else design.model
    frozen, facts = freeze(model).cpu(), _facts(model, design)

    def at_one_point(x: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = frozen.moments(x)
        return mean, variance.sqrt()

    try:
        with torch.inference_mode(False):
            recorder, x = Recorder(), whole_emulator(model).train_X[0].cpu().clone()
            results = recorder.record(at_one_point, x)
        proto = model_of(recorder, results, len(x), len(facts["outputs"]))
    except NotImplementedError as error:
        raise UnsupportedError(
            f"This {type(model).__name__} cannot be exported: {error}. Export fewer outputs at a "
            "time with `subset_output`, or use `freeze`. Nothing was written."
        ) from None
    for key, value in facts.items():
        proto.metadata_props.add(key=key, value=json.dumps(value, ensure_ascii=False))
    write_atomically(path, proto.SerializeToString())


def _facts(model: Any, design: SequentialDesign | None) -> dict[str, Any]:
    """A model that was given no bounds has those of its runs."""
    reader, data = point_reader_of(model)[0], getattr(model, "data", None)
    fields, X = reader.fields, whole_emulator(model).train_X
    box = X.new_tensor([[field.lower, field.upper] for field in fields.values()]).T
    known = torch.stack(X.aminmax(dim=0)) if data is None or data.bounds is None else data.bounds
    names = getattr(data, "output_names", ()) or [f"y{j}" for j in range(model.num_outputs)]
    logs = [name for name, field in fields.items() if field.log]
    return {
        "inputs": list(fields),
        "bounds": box.where(box.isfinite(), known).tolist(),
        "integers": [name for name, field in fields.items() if isinstance(field, Count)],
        "choices": {
            name: [{"level": level, "code": code} for level, code in field.codes.items()]
            for name, field in fields.items()
            if isinstance(field, Choice)
        },
        "constants": {name: constant.value for name, constant in reader.constants},
        "outputs": column_names(design) if design else ["y"] if names == ["y0"] else list(names),
        "log_scale": list(design.log_scale) if design else logs,
    }
