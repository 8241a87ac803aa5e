"""One clock tells every schedule where a model stands, so that a resumed run goes on as the whole one would."""

import math
from dataclasses import dataclass

from gymnasium import spaces

from sb3_ev.algorithms.common.recipe import Recipe

#: A model's age rises by one in so many steps.
_AGE_STEPS = 20_000
#: A larger batch earns a longer step, up to so many times the scheduled batch.
_MOST_BATCHES = 8
#: With final_annealing=0 the std would end at zero.
_LEAST_ANNEALING = 0.01


@dataclass(frozen=True)
class Clock:
    """A clock counts over a model's whole life, whatever ``reset_num_timesteps`` does.

    :ivar steps: those that the model has learned from
    :ivar done: the share of its plan that is over
    """

    steps: int
    done: float = 0.0

    @property
    def age(self) -> float:
        return 1 + self.steps / _AGE_STEPS

    def decay(self, final: float, power: float = 1.0) -> float:
        """Return a factor that falls from 1 to ``final`` over the plan."""
        return final + (1 - final) * (1 - self.done) ** power


def planned_steps(last_step: float, longest_call: float) -> float:
    """Return the length of the plan, which ends with the present call to ``learn`` if one call is half of the life.

    Where all calls are short, more of them are likely to follow, so the plan reaches further.

    :param last_step: the steps that the model will have learned from at the end of the present call
    """
    return last_step * max(last_step / (2 * longest_call), 1)


def batch_steps(recipe: Recipe, growth: float, clock: Clock) -> int:
    return int(recipe.first_batch * clock.age**growth)


def kl_budget(recipe: Recipe, clock: Clock, space: spaces.Space, n_batches: float = 1.0) -> float:
    """Return the natural step's size. More dimensions and a larger batch earn a longer step.

    :param n_batches: the batch's size over the scheduled one
    """
    share = 1 if isinstance(space, spaces.Box) else recipe.discrete_kl_share
    size = math.sqrt(math.prod(space.shape or ()) * min(n_batches, _MOST_BATCHES))
    return recipe.first_kl * share * size * clock.decay(recipe.final_annealing)


def std_ceiling(recipe: Recipe, power: float, clock: Clock) -> float:
    """Return the factor of a learned std's ceiling. A young model's hardly falls, since it may yet need its noise."""
    return max(clock.decay(recipe.final_annealing), _LEAST_ANNEALING) ** (power * (1 - 1 / clock.age))
