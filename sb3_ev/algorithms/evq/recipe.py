"""Every tuned number of EVQ. What falls does so over the model's planned life: see ``schedules.py``."""

from dataclasses import dataclass
from types import MappingProxyType

from sb3_ev.algorithms.common.actor_critic import ActorCriticRecipe
from sb3_ev.algorithms.common.recipe import Count, CountOrZero, Number, Positive, PositiveShare, Share, Switch
from sb3_ev.optim.gauss_newton import ValueFitRecipe
from sb3_ev.optim.natural import NaturalStepRecipe


@dataclass(frozen=True)
class EVQRecipe(ActorCriticRecipe, NaturalStepRecipe, ValueFitRecipe):
    version = 4
    before_added = MappingProxyType(
        {"std_warmup": 0.0, "std_power": 1.0, "sample_rounds": 1, "plan_batches": 0, "young_batches": 0}
    )

    # The plan
    batch_steps: Count = 200  # Steps between two updates over all environments, with n_steps=None.
    shortest_first_plan: Count = 5000  # In a model's first call to learn, the schedules span at least so many steps.
    shortest_plan: Count = 50_000  # In later calls, at least so many, so that short calls add up to a long one.
    reopening: Positive = 2.0  # A later call of over so many times the model's life takes the schedules back.
    longest_plan: Count = 1_000_000  # And at most so many, so that an open-ended call still anneals.
    plan_batches: CountOrZero = 1000  # Nor do they span more than so many batches. 0 sets no such limit.

    # Maturity, which is 1 - young_batches / the batches of a model's life. Each factor is reached at a maturity of 1.
    young_batches: CountOrZero = 500  # 0 keeps a model young.
    mature_discounting: Share = 0.5  # The factor of 1 - discount.
    mature_lambda: Share = 0.5  # That of target_lambda.
    mature_noise: Number = 2.4  # That of target_noise.
    mature_kl: Share = 0.25  # That of the step's size, with target_kl=None.

    # The step's size, with target_kl=None
    gaussian_kl: Positive = 0.22  # At first, times the root of the action's dimensions.
    discrete_kl: Positive = 0.07  # The same for discrete actions.
    final_kl_share: Share = 0.15  # It falls linearly to this share. 1 holds it.
    most_overshoot: Number = 1.4  # A Gaussian's step ends at this multiple of the way to Q's top. 0 never looks.

    # Exploration
    scale_actions: Switch = True  # Start a Gaussian policy in the middle of the action range, and in its unit.
    initial_std: Positive = 0.7  # As a share of half that range.
    full_std_dimensions: Positive = 3  # With more dimensions than this, each starts with less.
    least_initial_std: Number = 0.25  # But not with less than this.
    std_warmup: Share = 0.15  # With ent_coef=None it rises to initial_std in this share of the plan. 0 never raises it.
    final_std: Positive = 0.1  # And it falls to this. initial_std holds it.
    std_power: Positive = 1.8  # Its logarithm falls with this power of the plan's share that is over.
    bound_pull: Number = 1.0  # The weight that pulls a mean back inside the bounds. 0 turns it off.
    entropy_bonus: Number = 0.15  # At first, with ent_coef=None, for a policy whose std is not on that schedule.
    log_barrier: Number = 0.55  # At first, the weight of all discrete actions' mean log-probability. 0 turns it off.
    bonus_power: Number = 2.5  # Both fall with this power of the plan's share that is left. 0 holds them.
    final_bonus_share: Share = 0.002  # They end at this share.

    # Observations
    range_floor: Number = 0.2  # A feature's std counts as at least this share of its range, so rare bits stay small.
    scale_observations: Switch = True  # Scale a new policy's first layers to the features, and follow their growth.
    input_std: Positive = 0.7  # The size that the first layers' inputs are brought to.
    first_bias_std: Number = 0.5  # Without biases, tanh on centred inputs could make only odd functions.
    unit_growth: Positive = 4.0  # A feature's weights shrink once its std has grown so many times.
    observation_gain: Positive = 0.25  # The size of the Q net's features, beside actions from -1 to 1.
    observation_clip: Positive = 5.0  # They are cut off at so many standard deviations.

    # The Q net's targets
    discount: Share = 0.99  # What gamma=None stands for.
    sequences: Count = 86  # A sample of the replay has so many sequences.
    sequence_length: Count = 12  # Each has so many steps.
    sample_rounds: Count = 2  # A sample serves so many rounds of the fit, each with new targets.
    recency: Positive = 2.5  # A start's age is the replay's size times a uniform number to this power. 1 is uniform.
    target_lambda: Share = 0.78  # Peng's lambda. 0 gives one-step targets.
    target_noise: Number = 1.1  # In the targets, a Gaussian's std is multiplied by this.
    reward_limit: Number = 1000  # A freak reward counts as at most so many times the usual size. 0 sets no limit.
    target_memory: Share = 0.98  # What the targets' running mean and variance keep at each round.

    # Its fit
    output_gain: Number = 0.3  # The size of the last layer's first weights.
    action_output_gain: Positive = 0.4  # The size of a discrete action's own output, beside the one that all share.
    gauss_newton: Switch = True  # Off, Adam takes the steps.
    adam_rate: Positive = 3e-3  # Its learning rate, which falls as the steps' share does.
    fit_steps: Count = 4  # A round's rows are split between so many steps.
    fit_step_share: Positive = 1.2  # At first, a step goes this multiple of the way to the line's minimum.
    final_fit_share: PositiveShare = 0.7  # That falls linearly to this share of itself. 1 holds it.
    fit_input_damping: Positive = 0.002  # Added to a layer's input factor, as a share of the inputs' mean variance.
    wide_damping: Number = 4.0  # That share grows by this times (inputs / rows)^2: few rows misjudge a wide factor.
    fit_output_damping: Positive = 0.07  # Added to a layer's output factor, as a share of its mean diagonal.
    fit_hidden_damping: Number = 0.003  # Added to a hidden layer's besides, over its width.
    factor_rounds: Count = 16  # The factors are measured anew after so many rounds.
    first_factor_turns: Count = 5  # That of the observations, which may be wide, only once in so many turns.

    # The natural step
    policy_states: Count = 700  # The new states and replayed ones, which are at least as many as the new.
    input_damping: Positive = 0.2  # Added to a layer's input factor, as a share of its diagonal.
    output_damping: Positive = 0.25  # The same for its output factor.
    hidden_damping: Number = 0.1  # Added to hidden layers' output factors, as a share of the last layer's.
    kl_tolerance: Positive = 1.5  # A step may come out at so many budgets.

    # The mix
    residual_lambda: Share = 0.9  # At 1, on whole episodes, the score estimator's mean does not depend on Q.
    mix_parts: Count = 8  # The empirical variance is across so many parts of the batch.
    mix_every: Count = 3  # It is measured once in so many updates.
    mix_memory: Share = 0.9  # What the mix keeps at each measurement.

    # A policy whose steps the replay lacks
    foreign_distance: Positive = 0.2  # Weights that differ by this share of their norm have come from elsewhere.
    foreign_progress: Share = 0.8  # Those count as this far through the plan, so exploration does not undo them.
    refill_steps: CountOrZero = 4000  # The policy waits so many steps for the replay and the Q net.
    trusted_steps: CountOrZero = 20_000  # Its steps then grow, to their full size after so many. 0 turns both off.

    # The policy's own value net, which only follows the Q net
    value_every: Count = 4  # It takes a Gauss-Newton step once in so many updates.
    value_input_damping: Positive = 0.3  # As input_damping.
    value_output_damping: Positive = 0.1  # As output_damping.
    value_hidden_damping: Number = 0.015  # As hidden_damping, times the targets' variance.
    value_step_share: PositiveShare = 0.85  # A step goes this share of the way to the line's minimum.
    shift_values: Switch = True  # Move the output's bias to where the residuals average zero.
