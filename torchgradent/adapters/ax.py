"""GradEnt on the deep GP as an Ax generation strategy. It needs the `ax` extra.

Importing this module lets Ax save and load the package's classes.
"""

from __future__ import annotations

from typing import Any

try:
    from ax.adapter.registry import Generators, MBM_X_trans
    from ax.adapter.transforms.derelativize import Derelativize
    from ax.generation_strategy.generation_strategy import GenerationNode, GenerationStrategy
    from ax.generation_strategy.generator_spec import GeneratorSpec
    from ax.generation_strategy.transition_criterion import MinTrials
    from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec
    from ax.storage.botorch_modular_registry import register_acquisition_function, register_model
except ImportError as error:
    raise ImportError(
        "This needs Ax. Install it with `pip install 'ax-platform>=1.3.1,<1.4'`."
    ) from error

from ax.core.trial_status import TrialStatus

from torchgradent._checks import check_count
from torchgradent.acquisition.gradent import GradEnt
from torchgradent.adapters.ax_folds import FoldingDeepGP
from torchgradent.models.deep import SingleTaskDeepGP

__all__ = ["generation_strategy"]

register_model(SingleTaskDeepGP)
register_model(FoldingDeepGP)
register_acquisition_function(GradEnt)


def generation_strategy(
    num_initial: int = 10, *, seed: int = 0, threshold: float | None = None
) -> GenerationStrategy:
    """Build a strategy of Sobol points and then GradEnt. The objective's direction is ignored.

    Args:
        num_initial: How many trials to start with. Five for each parameter is a good number.
        seed: The seed of those trials.
        threshold: The slope from which the objective is sharp, in Ax's coordinates: its units per
            unit of each parameter, or of its log10. By default it is drawn at each step.

    Returns:
        The strategy, for `Client.set_generation_strategy`.

    Example:
        >>> from torchgradent.adapters.ax import generation_strategy
        >>> generation_strategy(num_initial=15).name
        'Start+GradEnt'
    """
    options: dict[str, Any] = {
        "surrogate_spec": SurrogateSpec([ModelConfig(botorch_model_class=FoldingDeepGP)]),
        "botorch_acqf_class": GradEnt,
        "botorch_acqf_options": {} if threshold is None else {"threshold": threshold},
        # Ax's usual transforms of the outcomes, Winsorize and BilogY, would erase a small cliff.
        "transforms": [*MBM_X_trans, Derelativize],
    }
    effort = {"model_gen_options": {"optimizer_kwargs": {"num_restarts": 4, "raw_samples": 256}}}
    count = check_count(num_initial, "num_initial")
    done = [TrialStatus.COMPLETED]
    failed = [TrialStatus.FAILED, TrialStatus.ABANDONED]
    enough = [
        MinTrials(count, "GradEnt", not_in_statuses=failed, use_all_trials_in_exp=True),
        MinTrials(min(count, 3), "GradEnt", only_in_statuses=done, use_all_trials_in_exp=True),
    ]
    start = GenerationNode("Start", [GeneratorSpec(Generators.SOBOL, {"seed": seed})], enough)
    gradent = GenerationNode(
        "GradEnt", [GeneratorSpec(Generators.BOTORCH_MODULAR, options, effort)]
    )
    return GenerationStrategy(nodes=[start, gradent])
