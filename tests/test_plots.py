import matplotlib.pyplot as plt
import pytest
import torch

import torchgradent as tg
from tests.helpers import cliff, points
from torchgradent import plots

BOUNDS = {"T": (290, 340), "P": (1e5, 1e7), "n": (0, 3)}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def campaign(d):
    bounds = dict(list(BOUNDS.items())[:d])
    design = tg.SequentialDesign(bounds, log_scale=["P"][: d - 1], model="stationary")
    X = design.ask(5 * d + 2)
    design.tell(X[1:], [torch.nan, *cliff(points(5 * d)).tolist()])
    return design


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("name", plots.__all__)
@pytest.mark.filterwarnings("ignore:The simulator probably fails")
def test_every_picture_is_drawn_with_labels(name, d):
    figure = getattr(plots, name)(campaign(d))
    figure.canvas.draw()
    ax = figure.axes[0]
    assert ax.has_data()
    assert ax.get_title()
    labels = {
        "leave_one_out": "Simulator",
        "progress": "Run",
        "sensitivity": "Share of the variance",
    }
    assert ax.get_xlabel() == labels.get(name, "T")


def test_a_slice_shows_the_model_at_the_values_asked_for():
    design = campaign(3)
    figure = plots.emulator(design, inputs=("n", "P"), at={"T": 300})
    ax = figure.axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("n", "P", "log")
    assert "T = 300" in figure.get_suptitle()
    expected = design.model.posterior([[300, 1e5, 3]]).mean.item()
    assert ax.collections[0].get_array()[-1, 0] == pytest.approx(expected)


@pytest.mark.parametrize("options", [{"inputs": ["T", "T"]}, {"inputs": ["x"]}, {"at": {"T": 300}}])
def test_bad_axes(options):
    with pytest.raises(ValueError, match="Expected one"):
        plots.emulator(campaign(2), **options)


@pytest.mark.parametrize("name", plots.__all__)
def test_each_output_gets_a_row_or_is_chosen_by_name(name, brief_training):
    inputs = {"f": tg.Choice(["a", "$b"]), "n": tg.Integer(1, 4), "T": (290, 340)}
    design = tg.SequentialDesign(inputs, outputs=["lift", "wake"], log_scale=["lift"])
    design.run(lambda f, n, T: (T * n, [len(f), n, T / 99]), 12, progress=False)

    def captions(**options):
        figure = getattr(plots, name)(design, **options)
        figure.canvas.draw()
        return " ".join(ax.get_title() + ax.get_ylabel() for ax in figure.axes)

    assert "lift" in captions() and "wake" in captions()
    assert "lift" not in captions(output="wake")
    with pytest.raises(ValueError, match="name one of the outputs"):
        captions(output="drag")
    if name == "emulator":
        assert "wake[1]" in captions(inputs=["f"], at={"n": 2}) + captions(inputs=["T", "f"])
