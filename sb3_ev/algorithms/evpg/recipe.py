"""Every tuned number of EVPG and Reinforce. Age is 1 + the steps that a model has learned from / ``age_steps``."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

from sb3_ev.algorithms.common.recipe import Count, CountOrZero, Number, Positive, PositiveShare, Share, Switch
from sb3_ev.algorithms.common.schedules import ScheduleRecipe
from sb3_ev.algorithms.common.starting import StartRecipe
from sb3_ev.baseline.estimator import BaselineRecipe
from sb3_ev.optim.criterion_fit import CriterionFitRecipe
from sb3_ev.optim.natural import NaturalStepRecipe
from sb3_ev.optim.step_scale import StepScaleRecipe

#: Those values of version 1 that have since changed. Models and runs that stored no recipe had them.
_FIRST_VALUES = {
    "version": 1,
    "first_batch": 360,
    "batch_growth": 0.25,
    "discrete_kl": 0.35,
    "final_annealing": 0.1,
    "std_memory": 0.9,
    "input_damping": 0.25,
    "output_damping": 0.25,
    "hidden_damping": 0.1,
    "initial_std": 0.65,
}
_RETIRED = """
largest_batch steps_per_worth natural_baseline_rate kl_batch scale_kl_by_std least_std_ratio most_std_ratio
widest_half_range input_floor
"""


@dataclass(frozen=True)
class EVPGRecipe(StartRecipe, ScheduleRecipe, NaturalStepRecipe, StepScaleRecipe, BaselineRecipe, CriterionFitRecipe):
    version = 2
    retired = frozenset(_RETIRED.split())
    before_added = MappingProxyType({"scale_observations": False})

    # The choice of K, with n_episodes=None
    age_steps: Positive = 20_000  # The scale of a model's age.
    first_batch: Count = 640  # Steps at age 1, with the natural step.
    batch_growth: Number = 0.3  # They grow with this power of the age. 0 holds them.
    first_optimizer_batch: Positive = 150  # The same with an optimizer, which small batches start quickly.
    optimizer_batch_growth: Number = 0.8  # They grow with this power of the age, to keep what is learned.
    largest_optimizer_batch: Positive = 1000  # Where they stop growing.
    length_memory: Share = 0.5  # What the mean episode length keeps at each update.
    slowest_length_fall: Share = 0.98  # With an optimizer it keeps at least this share of itself. 0 turns that off.

    # Centring and shared starts
    centring_memory: Share = 0.8  # What an earlier batch's weight is multiplied by at each update.
    initial_return_std: Positive = 0.1  # Sigma until returns have differed, so that the first signal beats the noise.
    baseline_output_gain: Number = 0.01  # With centring, the net's last layer starts at this share of its usual size.
    group_memory: Share = 0.95  # The same weight, for the regression on the siblings' mean.
    paying_ratio: Number = 0.9  # Groups are chosen while siblings leave at most this share of the variance.

    # The start, unless center_returns=False meets an optimizer
    scale_actions: Switch = True  # Start a Gaussian policy in the middle of the action range, and in its unit.
    start_tolerance: Number = 1.5  # Shrink that range while it costs so many times the best return. 0 turns that off.
    initial_std: Positive = 0.5  # As a share of the actions' unit.
    full_std_dimensions: Positive = 3  # With more dimensions than this, each starts with less.
    least_initial_std: Number = 0.25  # But not with less than this.
    scale_observations: Switch = True  # Scale a new policy's first layers to their inputs, and follow their growth.
    range_floor: Number = 0.1  # An input's std counts as at least this share of its range, so rare bits stay small.
    input_std: Positive = 0.55  # The size that the first layers' inputs are brought to.
    first_bias_std: Number = 0.5  # Without biases, tanh on centred inputs could make only odd functions.
    unit_growth: Positive = 4.0  # An input's weights shrink once its std has grown so many times.

    # The natural step's size, with target_kl=None
    first_kl: Positive = 0.055  # For one Gaussian dimension and the scheduled batch, at age 1.
    kl_decay: Number = 0.25  # It falls with this power of the age. 0 holds it.
    discrete_kl: Positive = 0.3  # What it is multiplied by for discrete actions.
    most_kl_batches: Positive = 8  # It grows with the root of a larger batch, up to so many times the scheduled one.
    final_annealing: Share = 0.06  # The annealing factor at the end of a model's first call to learn. 1 turns it off.
    std_memory: Share = 0.8  # What the advantages' usual size keeps at each update. Smaller ones get a shorter step.
    rare_memory: Share = 0.995  # What the size of a rare reward's advantages keeps.
    rare_budgets: Positive = 4.0  # A batch in which that reward recurs gets up to so many budgets.
    first_rare_wait: Share = 0.15  # The first time, it holds for this share of the planned steps.

    # The natural step itself
    input_damping: Positive = 0.4  # Added to a layer's input factor, as a share of its diagonal.
    output_damping: Positive = 0.4  # The same for its output factor.
    hidden_damping: Number = 0.17  # Added to hidden layers' output factors, as a share of the last layer's.
    kl_tolerance: Positive = 1.5  # A step may come out at so many budgets.
    log_barrier: Number = 0.008  # At first, with ent_coef=None, the weight of all choices' mean log-probability.
    bound_pull: Number = 1.0  # The weight of the pull on a mean that is outside the bounds.
    first_ceiling: Positive = 0.55  # A learned std does not rise past this share of the actions' unit.
    ceiling_power: Number = 0.5  # With ent_coef=None, that falls with this power of the annealing factor.

    # The baseline's fit, with the natural step
    rescale_share: Share = 0.6  # The outputs go this share of the way to their best multiple. 0 turns that off.
    value_steps: CountOrZero = 1  # Gauss-Newton steps per update.
    value_step_share: PositiveShare = 0.7  # A step goes this share of the way to the line's minimum.
    value_momentum: Share = 0.6  # The share of the last direction that is added to the next.
    value_damping: Positive = 0.1  # As input_damping and output_damping.
    value_hidden_damping: Number = 0.25  # As hidden_damping, times the variance of the errors and the outputs.

    @classmethod
    def unrecorded(cls, arguments: Mapping[str, object]) -> dict[str, float]:
        return cls().record() | cls.before_added | _FIRST_VALUES
