"""Every tuned number of EVAC. Age is 1 + the steps that a model has learned from / ``age_steps``."""

from collections.abc import Mapping
from dataclasses import dataclass

from sb3_ev.algorithms.common.recipe import Count, Number, Positive, PositiveShare, Recipe, Share, Switch
from sb3_ev.algorithms.common.schedules import ScheduleRecipe
from sb3_ev.optim.gauss_newton import ValueFitRecipe
from sb3_ev.optim.natural import NaturalStepRecipe
from sb3_ev.policies.initialization import ActionScalingRecipe, ObservationScalingRecipe


@dataclass(frozen=True)
class EVACRecipe(
    Recipe, ScheduleRecipe, NaturalStepRecipe, ValueFitRecipe, ActionScalingRecipe, ObservationScalingRecipe
):
    version = 1

    # The batch, with n_steps=None
    age_steps: Positive = 20_000  # The scale of a model's age.
    first_batch: Count = 360  # Steps over all environments, at age 1.
    batch_growth: Number = 0.25  # The batch grows with this power of the age. 0 holds it.
    largest_batch: Count = 2048  # Where it stops growing.
    least_steps_per_env: Count = 8  # Advantages need some steps to look ahead, however many environments play.

    # The step's size, with target_kl=None
    first_kl: Positive = 0.055  # For one Gaussian dimension and a batch of kl_batch steps, at age 1.
    kl_decay: Number = 0.25  # It falls with this power of the age. 0 holds it.
    discrete_kl: Positive = 0.35  # What it is multiplied by for discrete actions.
    kl_batch: Positive = 512  # It grows with the root of the batch's steps over this.
    most_kl_batches: Positive = 8  # The cap on that ratio.
    final_annealing: Share = 0.1  # The annealing factor at the end of a model's first call to learn. 1 turns it off.
    scale_kl_by_std: Switch = True  # Multiply it by the advantages' std over its running mean.
    std_memory: Share = 0.9  # What that running mean keeps at each update.
    least_std_ratio: Number = 0.1  # The floor of that ratio.
    most_std_ratio: Positive = 2.0  # Its cap.

    # The entropy bonus, with ent_coef=None
    gaussian_bonus: Number = 0.035  # Over the action's dimensions, at age 1.
    discrete_bonus: Number = 0.025  # For discrete actions, at age 1.
    bonus_decay: Number = 0.3  # The bonus and the barrier fall with this power of the age.
    bonus_annealing: Number = 0.7  # The bonus falls with this power of the annealing factor.
    entropy_floor: Share = 0.8  # A discrete bonus rises below this share of the highest entropy. 0 turns that off.
    entropy_floor_steps: Positive = 8000  # The floor has halved after so many steps.
    most_bonus_boost: Positive = 30  # The bonus rises at most so many times.
    log_barrier: Number = 0.02  # The weight of all discrete actions' mean log-probability, whatever ent_coef is.

    # The natural step
    advantage_clip: Positive = 5.0  # Advantages are cut off at so many standard deviations.
    input_damping: Positive = 0.25  # Added to a layer's input factor, as a share of its diagonal.
    output_damping: Positive = 0.25  # The same for its output factor.
    hidden_damping: Number = 0.1  # Added to hidden layers' output factors, as a share of the last layer's.
    input_floor: Number = 0.1  # An observation's damping is at least this share of the median one's.
    least_fisher: Positive = 1e-4  # The least that the last layer's factor counts as.
    kl_tolerance: Positive = 1.5  # A step may come out at so many budgets.
    most_step_growth: Positive = 4.0  # The line search lengthens its first guess at most so many times.

    # Earlier batches
    replay_steps: Count = 6000  # So many steps are kept, or two batches if that is more.
    anchor_states: Switch = True  # Earlier states join in the curvature and the trust region.
    anchor_length: Count = 2  # They are drawn in segments of this length.
    replayed_share: Number = 1.5  # Each value step adds so many times the batch from earlier ones. 0 adds none.
    replayed_length: Count = 32  # Those are drawn in segments of this length.

    # The value fit
    value_steps: Count = 3  # Gauss-Newton steps per update.
    value_lambda: Share = 0.95  # The targets are TD(lambda) returns.
    value_input_damping: Positive = 0.3  # As input_damping.
    value_output_damping: Positive = 0.1  # As output_damping.
    value_hidden_damping: Number = 0.015  # As hidden_damping, times the targets' variance.
    value_trial: Positive = 0.3  # Each layer's step alone would close the gap, so this part of their sum is tried.
    value_step_share: PositiveShare = 0.85  # A step goes this share of the way to the line's minimum.
    value_furthest: Positive = 3.0  # It goes at most so many times as far as the trial.
    shift_values: Switch = True  # Move the output's bias to where the residuals average zero.
    criterion_length: Count = 150  # For the criterion, segments of at most this length stand for episodes.

    # The starting weights
    zero_value_head: Switch = True  # Start the value net at zero.
    scale_actions: Switch = True  # Start a Gaussian policy in the middle of the action range, and in its unit.
    initial_std: Positive = 0.65  # As a share of half that range.
    full_std_dimensions: Positive = 3  # With more dimensions than this, each starts with less.
    least_initial_std: Number = 0.25  # But not with less than this.
    widest_half_range: Positive = 1e4  # Half a range beyond this stands for no bounds at all.
    scale_observations: Switch = True  # At the first update, have the first layers see the batch standardized.
    actor_input_std: Positive = 0.7  # The size that the actor's inputs are brought to.
    critic_input_std: Positive = 1.5  # The value net's, which must bend more.
    input_variance_floor: Number = 0.3  # Added to each input's variance, as a share of the median one's.
    first_bias_std: Number = 0.5  # Without biases, tanh on centred inputs could make only odd functions.

    # Novelty
    novelty: Switch = True  # Seek far-off states while the rewards are flat.
    flat_reward_share: Share = 0.9  # Rewards are flat if this share of them equal the highest.
    novelty_patience: Number = 15_000  # Where there have only been penalties, the search ends after so many steps.

    # Restarts, which the argument restarts=False turns off
    attempt_steps: Count = 100_000  # An attempt is judged once it has had so many steps.
    attempt_episodes: Count = 5  # And so many episodes in each quarter that it is judged by.
    stalled_gain_share: Number = 0.15  # It has stalled if at most this share of its gain came after its second quarter.
    most_restarts: Count = 3  # In one call to learn.
    paid_step_share: Share = 0.9  # A task pays for living if it pays on this share of the first batch's steps.
    early_end_share: Share = 0.5  # Episodes end early below this share of the time limit, if fewer than it reach that.

    @classmethod
    def unrecorded(cls, arguments: Mapping[str, object]) -> dict[str, float]:
        # A given ent_coef turned the barrier off then.
        return super().unrecorded(arguments) | ({} if arguments.get("ent_coef") is None else {"log_barrier": 0.0})
