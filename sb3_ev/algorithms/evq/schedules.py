"""What EVQ's settings stand for when they are None.

They follow the share of its plan that a model has behind it, and its maturity, so a resumed run goes on as the whole
one would.
"""

import math
from dataclasses import dataclass, replace

import torch
from gymnasium import spaces
from torch import Tensor

from sb3_ev.algorithms.evq.recipe import EVQRecipe
from sb3_ev.policies.initialization import starting_std
from sb3_ev.policies.spaces import NO_BOUND, action_units


@dataclass(frozen=True)
class Progress:
    """Where a model stands in its plan.

    :ivar done: the share of the planned life that is over
    :ivar before: what that was before the latest batch
    """

    done: float
    before: float

    @staticmethod
    def after(done: float, life: int, n_steps: int, planned: int) -> "Progress":
        """After a batch that brings a model's steps to ``life``. What is left is spread over the rest of the plan."""
        return Progress(done + (1 - done) * n_steps / (planned - life + n_steps), done)


def planned_steps(recipe: EVQRecipe, life: int, steps_left: int, batch_size: int, is_first_call: bool) -> int:
    """The plan ends with the present call to ``learn``, but not so soon that many short calls would use it up."""
    shortest = recipe.shortest_first_plan if is_first_call else recipe.shortest_plan
    longest = min(recipe.plan_batches * batch_size or recipe.longest_plan, recipe.longest_plan)
    return max(min(life + max(steps_left, 0), longest), shortest, life)


def matured(recipe: EVQRecipe, n_batches: float) -> EVQRecipe:
    """The recipe for a model that has learned from so many batches.

    A large replay needs no long returns to spread a reward, and can afford a longer horizon. What then holds a policy
    back is a rare failure, which noisier targets and shorter steps keep it away from.
    """
    if not 0 < recipe.young_batches < n_batches:
        return recipe

    def factor(mature: float) -> float:
        return mature + (1 - mature) * recipe.young_batches / n_batches

    return replace(
        recipe,
        discount=1 - (1 - recipe.discount) * factor(recipe.mature_discounting),
        target_lambda=recipe.target_lambda * factor(recipe.mature_lambda),
        target_noise=recipe.target_noise * factor(recipe.mature_noise),
        gaussian_kl=recipe.gaussian_kl * factor(recipe.mature_kl),
        discrete_kl=recipe.discrete_kl * factor(recipe.mature_kl),
    )


def kl_budget(recipe: EVQRecipe, progress: Progress, space: spaces.Space) -> float:
    first = recipe.gaussian_kl if isinstance(space, spaces.Box) else recipe.discrete_kl
    return first * math.sqrt(math.prod(space.shape or ())) * (1 - (1 - recipe.final_kl_share) * progress.done)


def fit_step_share(recipe: EVQRecipe, progress: Progress) -> float:
    """Long steps keep up with a policy that changes fast, and short ones average the targets' noise away."""
    return recipe.fit_step_share * (1 - (1 - recipe.final_fit_share) * progress.done)


def _fading(recipe: EVQRecipe, progress: Progress) -> float:
    return recipe.final_bonus_share + (1 - recipe.final_bonus_share) * (1 - progress.done) ** recipe.bonus_power


def entropy_bonus(recipe: EVQRecipe, progress: Progress, space: spaces.Space) -> float:
    return recipe.entropy_bonus * _fading(recipe, progress) / math.prod(space.shape or ())


def log_barrier(recipe: EVQRecipe, progress: Progress) -> float:
    return recipe.log_barrier * _fading(recipe, progress)


@dataclass(frozen=True)
class StdSchedule:
    """Moves a Gaussian's std from wherever it stands, so that a value which the user has set is not written over.

    :ivar first: the logarithm of the std at which the schedule began
    """

    recipe: EVQRecipe
    space: spaces.Space
    log_std: Tensor
    first: list[float]

    @torch.no_grad()
    def advance(self, progress: Progress) -> None:
        left, left_before = (1 - each**self.recipe.std_power for each in (progress.done, progress.before))
        self.log_std.add_(self._raised(progress.done) - self._raised(progress.before))
        excess = (self.log_std - self._in_units(self.recipe.final_std)).clamp(min=0)
        self.log_std.sub_(excess * (1 - left / left_before if left_before else 1))

    @torch.no_grad()
    def rewind(self, progress: Progress) -> None:
        self.log_std.lerp_(self._raised(progress.done), 1 - (progress.done / progress.before) ** self.recipe.std_power)

    def _raised(self, done: float) -> Tensor:
        """A std that began low only for its many dimensions catches up, once the policy has found its feet."""
        recipe, first = self.recipe, torch.tensor(self.first).to(self.log_std)
        start, full = self._in_units(starting_std(recipe, len(first))), self._in_units(recipe.initial_std)
        share = min(done / recipe.std_warmup, 1) if recipe.std_warmup else 0
        return first + share * (full - start).clamp(min=0) * ((first - start).abs() < 1e-5)

    def _in_units(self, share: float) -> Tensor:
        assert isinstance(self.space, spaces.Box)
        return torch.as_tensor(share * action_units(self.space, NO_BOUND)[1]).log().to(self.log_std)


def trust(recipe: EVQRecipe, missing_steps: int) -> float:
    """What the policy's step is multiplied by while the replay refills: 0 at first, then rising to 1."""
    if missing_steps <= 0:
        return 1.0
    return max(1 - missing_steps / max(recipe.trusted_steps - recipe.refill_steps, 1), 0.0)
