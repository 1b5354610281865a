"""Opens the files that an earlier release stored, and compares predictions with its own."""

import io
import json
import lzma
import pickle
from pathlib import Path

import torch

import torchgradent as tg
from tests.helpers import assert_close, tensor


def assert_near(actual, expected):
    """To a small part of the largest value, which leaves room for another processor's rounding."""
    actual = torch.as_tensor(actual, dtype=torch.float64)
    assert_close(actual, expected, 0, 1e-4 * tensor(expected).abs().max().item())


class Stored:
    """One folder of `tests/data`, whose files are compressed with xz."""

    def __init__(self, folder):
        self.folder = Path(__file__).parent / "data" / folder
        self.expected = json.loads(self.content("expected.json"))

    def named(self, prefix):
        return [name for name in self.expected if name.startswith(prefix)]

    def content(self, name):
        return lzma.decompress((self.folder / f"{name}.xz").read_bytes())

    def unpickled(self, name):
        return pickle.loads(self.content(f"{name}.pickle"))

    def state(self, name):
        return torch.load(io.BytesIO(self.content(f"{name}.pt")), weights_only=True)

    def loaded(self, name, folder):
        (folder / "c.json").write_bytes(self.content(f"{name}.json"))
        return tg.SequentialDesign.load(folder / "c.json")

    def at(self, name):
        return tensor(self.expected[name].get("at", self.expected["at"]))

    def assert_predicts(self, model, name):
        X, expected = self.at(name), self.expected[name]
        posterior = model.posterior(X)
        gradient = tg.gradient_posterior(model, X, output=model.num_outputs - 1)
        for j in range(model.num_outputs):
            assert_near(posterior.mean[:, j], [row[j] for row in expected["mean"]])
            assert_near(posterior.variance[:, j], [row[j] for row in expected["variance"]])
        first = model.posterior(X, output_indices=[0])
        assert_near(first.mvn.covariance_matrix, expected["covariance"])
        assert_near(gradient.mean, expected["gradient"])
        assert_near(gradient.covariance, expected["gradient_covariance"])
