"""Every public callable describes its arguments and its result, and its example runs."""

import doctest
import inspect
import re

import pytest
import torch

import torchgradent as tg
from torchgradent.adapters import ax, gest, sklearn

MODULES = tg, tg.analysis, tg.plots, tg.test_functions, ax, gest, sklearn
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
}
METHODS = {
    tg.SingleTaskDeepGP: "fit update posterior freeze subset_output leave_one_out "
    "condition_on_observations",
    tg.GradientPosterior: "prob_norm_exceeds log_norm_tails",
    tg.GradEnt: "forward",
    tg.Command: "check __call__",
    tg.SequentialDesign: " ".join(
        name
        for name, member in inspect.getmembers(tg.SequentialDesign, callable)
        if not name.startswith("_")
    ),
    gest.GradEntGenerator: "suggest ingest",
    sklearn.DeepGPRegressor: "fit predict",
}
CALLABLES = PUBLIC | {
    f"{owner.__name__}.{name}": getattr(owner, name)
    for owner, names in METHODS.items()
    for name in names.split()
}


@pytest.mark.parametrize("name", CALLABLES)
def test_arguments_and_results_are_described(name):
    signature, text = inspect.signature(CALLABLES[name]), inspect.getdoc(CALLABLES[name])
    for parameter in signature.parameters.keys() - {"self", "_"}:
        assert re.search(rf"^    {parameter}: ", text, re.MULTILINE), parameter
    if not inspect.isclass(CALLABLES[name]):
        assert ("Returns:" in text) == (signature.return_annotation != "None")


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in PUBLIC[name].__doc__])
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    names = {"tg": tg, "torch": torch}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_each_main_name_has_an_example():
    names = [*(f"torchgradent.{k}" for k in tg.__all__), *(k for k in PUBLIC if ".analysis." in k)]
    assert [name for name in names if "Example:" not in PUBLIC[name].__doc__] == []
