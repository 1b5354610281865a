"""`tg.export`: writes an emulator as ONNX, C, Fortran or an FMU."""

from __future__ import annotations

import json
import re
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Generator, Tensor
from tqdm.auto import tqdm

from torchgradent._warn import is_watched, warn
from torchgradent.design.sequential_design import SequentialDesign
from torchgradent.distilling.distill import distill
from torchgradent.distilling.failures import distil_failures
from torchgradent.distilling.layers import Features
from torchgradent.distilling.network import NO_MAP, Distilled
from torchgradent.distilling.rounding import rounding_faults, warn_of_rounding
from torchgradent.distilling.source import Source
from torchgradent.exporting.fmu import fmu
from torchgradent.exporting.recorder import Recorder
from torchgradent.exporting.sources import c_header, c_source, fortran_source
from torchgradent.exporting.text import MARK, describe_failures, function_name
from torchgradent.models.base import freeze
from torchgradent.storage.files import PathLike, is_stream, write_atomically

# An ONNX file with one of these endings would be taken for something that it is not.
MISLEADING = re.compile(r"\.(h|hpp|cc|cpp|cxx|f|for|f77|f95|f03|f08|py|m|mo|so|dll|csv)")
ENDINGS = "Give it a .onnx, .c, .f90 or .fmu name."
LEFT_OUT = (
    "The outputs have a value even where the simulator fails. For the probability of that, export "
    "with prob_failure=True. Nothing here checks a rule that was given as feasible=."
)


def export(
    design_or_model: SequentialDesign | Model | Distilled,
    path: PathLike,
    *,
    prob_failure: bool = False,
) -> None:
    """Write the emulator as a file that needs neither Python nor this package to run.

    The file's extension chooses the format. `.c` (with a `.h`), `.f90` and `.fmu` hold the network
    that `distill` gives. Their functions are named after the file, and described at its top. If
    they are exported from a design, they also give the probability that a run fails.

    Any other extension gives ONNX, which is exact for a design or a model. It maps `"X"`, `n x d`
    in float64, to `"mean"` and `"sd"`, `n x m`, as `predict` does. A point with an unknown code for
    a choice, or with no logarithm, gives NaN. The metadata has, as JSON, `inputs`, `bounds`,
    `integers`, `choices`, `constants`, `outputs`, `log_scale`, `runs` and `scope`. The ONNX file of
    a distilled module is small, adds `estimated_error` and `gap`, and is float32 if the module is.

    Args:
        design_or_model: A `SequentialDesign`, a fitted model, or what `distill` made of one.
        path: The file, which is replaced.
        prob_failure: Whether the file must give the probability that a run fails. An ONNX file
            then has a third output, `"prob_failure"`, which a small network computes.

    Raises:
        ValueError: If the extension is `.json`, if the header would replace one that is not from
            an export, or if `prob_failure` is asked of something with no model of failed runs.
        ImportError: For ONNX, if the `onnx` extra is not installed.
        UnsupportedError: If the model has a part that ONNX cannot express, or is too large for it.

    Example:
        >>> design = tg.SequentialDesign({"a": (0, 1), "b": (0, 1)})
        >>> design = design.run(lambda a, b: a + b, budget=10, progress=False)
        >>> tg.export(design, "sum.onnx")
    """
    if not (path := Path(path)).parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if (ending := path.suffix.lower()) == ".json":
        raise ValueError(f"{path} is named like a campaign file. {ENDINGS}")
    if MISLEADING.fullmatch(ending):
        warn(f"{path} is written as ONNX, which its name does not suggest. {ENDINGS}")
    if prob_failure and not _has_failure_map(design_or_model):
        raise ValueError(NO_MAP)
    if ending not in (".c", ".f90", ".fmu"):
        return write_atomically(path, _onnx(design_or_model, prob_failure))
    header = path.with_suffix(".h")
    name = function_name(path.stem, ending)
    if ending == ".c" and header.is_file() and MARK.encode() not in header.read_bytes()[:200]:
        raise ValueError(f"{header} is not from an export. Move it, or choose another name.")
    if isinstance(design_or_model, Distilled):
        small = design_or_model
    else:
        # A progress bar would litter a log, or a stream that standard error shares.
        small = distill(design_or_model, progress=is_watched() and not is_stream(path))
    if small.scale.dtype != torch.float64:
        raise ValueError("Source code is in double precision. Export the module before `.float()`.")
    warn_of_rounding(rounding_faults(small.facts))
    if ending == ".fmu":
        return write_atomically(path, fmu(small, name))
    write_atomically(path, (c_source if ending == ".c" else fortran_source)(small, name).encode())
    if ending == ".c":
        write_atomically(header, c_header(small, name).encode())


def _has_failure_map(given: SequentialDesign | Model | Distilled) -> bool:
    if isinstance(given, Distilled):
        return "failures" in given.facts
    return isinstance(given, SequentialDesign)


def _onnx(given: SequentialDesign | Model | Distilled, prob_failure: bool) -> bytes:
    if find_spec("onnx") is None:
        raise ImportError("An ONNX export needs onnx. Install it with `pip install onnx`.")
    from torchgradent.exporting.network_graph import add_prob_failure, network_model

    if isinstance(given, Distilled):
        if given.scale.dtype == torch.bfloat16:
            raise ValueError(
                "ONNX export has no bfloat16. Export the module in float32 or float64."
            )
        warn_of_rounding(rounding_faults(given.facts))
        proto = network_model(given)
        facts = dict(given.facts)
        tensors = dict(given.named_buffers())
    else:
        source = Source(given)
        proto = _exact(source)
        facts = source.facts
        tensors = Features.of([*source.fields.values()]).tensors
        if prob_failure:
            with torch.inference_mode(False), torch.no_grad(), tqdm(disable=True) as bar:
                generator = Generator("cpu").manual_seed(0)
                layers, facts["failures"] = distil_failures(source, generator, bar)
            tensors |= layers
    if prob_failure:
        add_prob_failure(proto, tensors, len(facts["inputs"]))
    is_left_out = _has_failure_map(given) and not prob_failure
    facts["scope"] = LEFT_OUT if is_left_out else describe_failures(facts, "prob_failure")
    for key, value in facts.items():
        proto.metadata_props.add(key=key, value=json.dumps(value, ensure_ascii=False))
    return bytes(proto.SerializeToString())


def _exact(source: Source) -> Any:
    from torchgradent.exporting.graph import model_of

    frozen = freeze(source.model).cpu()

    def at_one_point(x: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = frozen.moments(x)
        return mean, variance.sqrt()

    try:
        with torch.inference_mode(False):
            recorder, x = Recorder(), source.emulator.train_X[0].cpu().clone()
            results = recorder.record(at_one_point, x)
        return model_of(recorder, results, len(x), source.model.num_outputs)
    except NotImplementedError as error:
        raise UnsupportedError(
            f"This {type(source.model).__name__} cannot be exported: {error}. Export what "
            "`distill` makes of it, or fewer outputs with `subset_output`. Nothing was written."
        ) from None
