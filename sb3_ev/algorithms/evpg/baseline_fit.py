"""With the natural step, EVPG's net takes Gauss-Newton steps on the criterion."""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from sb3_ev.algorithms.evpg.recipe import EVPGRecipe
from sb3_ev.baseline.criteria import Criterion, checked_loss, evv, is_built_in
from sb3_ev.baseline.estimator import Batch, Estimator
from sb3_ev.gradients.scores import Scores
from sb3_ev.optim.criterion_fit import CriterionFit
from sb3_ev.optim.kfac import Gradients
from sb3_ev.optim.optimizers import rolled_back_on_error
from sb3_ev.policies.values import ValueFunction


@dataclass
class BaselineFit:
    """A fit hands its direction on to the next one.

    :ivar lone_group: the latest batch, if it had a single group
    """

    lone_group: Batch | None = None
    direction: Gradients = field(default_factory=dict)

    def fit(
        self,
        function: ValueFunction,
        criterion: Criterion,
        estimator: Estimator,
        batch: Batch,
        scores: Scores,
        recipe: EVPGRecipe,
    ) -> dict[str, float]:
        """Fit the net to what the siblings leave, or it would spend itself on luck that they cancel."""
        earlier = self.lone_group
        self.lone_group = None if batch.groups.any() else batch
        # A variance needs two groups.
        if earlier and self.lone_group and earlier.group_size == batch.group_size:
            batch = estimator.joined(earlier, batch)
            scores = Scores(function.policy, batch.episodes, scores.any_basis)
        if criterion is evv and not batch.groups.any():
            return {}

        def loss(values: Tensor) -> Tensor:
            return checked_loss(criterion, estimator.estimate(scores, batch, values))

        def error_size(values: Tensor) -> float:
            advantages = estimator.estimate(scores, batch, values).advantages
            return advantages.square().mean().sqrt().item() / (batch.targets.std or np.inf)

        fit = CriterionFit(function, batch.episodes, loss, error_size, is_built_in(criterion), recipe.range_floor)
        with rolled_back_on_error(function.parameters):
            before = fit.rescale(scores.evaluation.values.detach(), recipe.rescale_share)
            for _ in range(recipe.value_steps):
                self.direction = fit.step(self.direction, recipe.value_momentum)
        return {"train/baseline_loss": before}
