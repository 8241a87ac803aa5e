"""Every tuned number of EVAC. Age is 1 + the steps that a model has learned from / ``age_steps``."""

from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType

from sb3_ev.algorithms.common.actor_critic import ActorCriticRecipe
from sb3_ev.algorithms.common.recipe import Count, CountOrZero, Number, Positive, PositiveShare, Share, Switch
from sb3_ev.algorithms.common.schedules import ScheduleRecipe
from sb3_ev.algorithms.evac.first_recipe import FIRST_VALUES, RETIRED
from sb3_ev.optim.gauss_newton import ValueFitRecipe
from sb3_ev.optim.natural import NaturalStepRecipe


@dataclass(frozen=True)
class EVACRecipe(ActorCriticRecipe, ScheduleRecipe, NaturalStepRecipe, ValueFitRecipe):
    version = 3
    retired = RETIRED
    before_added = MappingProxyType(
        {"anneal_std": False, "pull_means": False, "fresh_advantages": False, "entropy_bonus": 0.04}
    )

    # The batch, with n_steps=None
    age_steps: Positive = 20_000  # The scale of a model's age.
    first_batch: Count = 360  # Steps over all environments, at age 1.
    batch_growth: Number = 0.25  # The batch grows with this power of the age. 0 holds it.
    least_steps_per_env: Count = 8  # Advantages need some steps to look ahead, however many environments play.

    # The step's size, with target_kl=None
    first_kl: Positive = 0.08  # For one Gaussian dimension and the scheduled batch.
    discrete_kl: Positive = 0.55  # What it is multiplied by for discrete actions.
    most_kl_batches: Positive = 8  # It grows with the root of a larger batch, up to so many times the scheduled one.
    final_annealing: Share = 0.06  # The annealing factor at the end of a model's first call to learn. 1 turns it off.
    most_std_ratio: Number = 2.0  # It follows the advantages' std over its usual value, up to this. 0 turns that off.
    trusted_steps: CountOrZero = 20_000  # A policy from elsewhere gets full steps only after so many. 0 turns that off.

    # Exploration
    scale_actions: Switch = True  # Start a Gaussian policy in the middle of the action range, and in its unit.
    initial_std: Positive = 0.65  # As a share of half that range.
    full_std_dimensions: Positive = 3  # With more dimensions than this, each starts with less.
    least_initial_std: Number = 0.25  # But not with less than this.
    limit_std: Switch = True  # A learned std does not rise past half the range.
    anneal_std: Switch = True  # With ent_coef=None, that ceiling falls with the annealing factor.
    pull_means: Switch = True  # Pull a mean that is outside the bounds back in.
    entropy_bonus: Number = 0.08  # At first, with ent_coef=None, over the action's dimensions.
    log_barrier: Number = 0.02  # At first, the weight of all discrete actions' mean log-probability. 0 turns it off.

    # Units
    scale_observations: Switch = True  # Scale a new policy's first layers to their inputs, and follow their growth.
    range_floor: Number = 0.1  # An input's std counts as at least this share of its range, so rare bits stay small.
    input_std: Positive = 0.7  # The size that the first layers' inputs are brought to.
    first_bias_std: Number = 0.5  # Without biases, tanh on centred inputs could make only odd functions.
    unit_growth: Positive = 4.0  # An input's weights shrink once its std has grown so many times.
    reward_limit: Number = 1000  # A freak reward counts as at most so many times the usual size. 0 sets no limit.

    # The natural step
    fresh_advantages: Switch = True  # They are computed anew once the value net has been fitted to the batch.
    advantage_clip: Number = 0  # Earlier recipes cut advantages off at so many standard deviations. 0 cuts none.
    input_damping: Positive = 0.5  # Added to a layer's input factor, as a share of its diagonal.
    output_damping: Positive = 0.25  # The same for its output factor.
    hidden_damping: Number = 0.25  # Added to hidden layers' output factors, as a share of the last layer's.
    kl_tolerance: Positive = 1.5  # A step may come out at so many budgets.
    anchor_states: Switch = True  # Earlier states join in the curvature and the trust region.

    # The value fit
    replay_steps: Count = 12_000  # At least so many earlier steps are kept.
    replayed_share: Number = 3  # Each value step adds so many times the batch from those. 0 adds none.
    replayed_length: Count = 32  # They are drawn in segments of this length.
    value_steps: Count = 3  # Gauss-Newton steps per update.
    value_lambda: Share = 0.95  # The targets are TD(lambda) returns.
    value_input_damping: Positive = 0.1  # As input_damping.
    value_output_damping: Positive = 0.1  # As output_damping.
    value_hidden_damping: Number = 0.015  # As hidden_damping, times the targets' variance.
    value_step_share: PositiveShare = 0.85  # A step goes this share of the way to the line's minimum.
    shift_values: Switch = True  # Move the output's bias to where the residuals average zero.
    zero_value_head: Switch = True  # Values start at zero, and again if the recent rewards rule them out.
    criterion_length: Count = 150  # For the criterion, segments of at most this length stand for episodes.

    # With novelty=True
    novelty_patience: Count = 1000  # It is sought once each environment has gone so many steps without a success.

    # With restarts=True
    attempt_steps: Count = 100_000  # An attempt is judged once it has had so many steps.
    attempt_episodes: Count = 5  # And so many episodes in each quarter that it is judged by.
    stalled_gain_share: Number = 0.15  # It has stalled if at most this share of its gain came after its second quarter.
    most_restarts: Count = 3  # In one call to learn.

    @classmethod
    def unrecorded(cls, arguments: Mapping[str, object]) -> dict[str, float]:
        # A given ent_coef turned the barrier off then.
        return cls.before_added | FIRST_VALUES | ({} if arguments.get("ent_coef") is None else {"log_barrier": 0.0})
