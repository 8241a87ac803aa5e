"""These are the numbers of EVQ that an ablation may change. ``Recipe`` explains those that every class has."""

from dataclasses import dataclass

from sb3_ev.algorithms.common.recipe import Count, CountOrZero, Number, Positive, Recipe, Share


@dataclass(frozen=True)
class EVQRecipe(Recipe):
    version = 5

    first_batch: Count = 200
    first_kl: Positive = 0.22
    discrete_kl_share: Positive = 0.07 / 0.22
    log_barrier: Number = 0.55
    initial_std: Positive = 0.7
    input_damping: Positive = 0.2
    hidden_damping: Number = 0.1
    final_annealing: Share = 0.15
    range_floor: Number = 0.2

    # The plan
    plan_batches: CountOrZero = 1000  # The schedules span no more than so many batches. 0 sets no such limit.
    young_batches: CountOrZero = 500  # A model matures after so many. 0 keeps it young.
    trusted_steps: CountOrZero = 20_000  # A policy whose steps the replay lacks waits, for a part of so many steps.

    # The policy's step
    policy_states: Count = 700  # It takes so many states, of which at least half are replayed.
    most_overshoot: Number = 1.4  # A Gaussian's step ends at this multiple of the way to Q's top. 0 never looks.
    residual_lambda: Share = 0.9  # At 1, on whole episodes, the score estimator's mean does not depend on Q.
    entropy_bonus: Number = 0.15  # With ent_coef=None, a discrete policy's bonus starts at this.
    final_std: Positive = 0.1  # A Gaussian's std then falls to this share of the actions' unit.
    std_power: Positive = 1.8  # Its logarithm falls with this power of the plan's share that is over.

    # The Q net's fit
    sequences: Count = 86  # A sample of the replay has so many sequences.
    sequence_length: Count = 12  # Each has so many steps.
    sample_rounds: Count = 2  # A sample serves so many rounds of the fit, each with new targets.
    recency: Positive = 2.5  # A start's age is the replay's size times a uniform number to this power. 1 is uniform.
    target_lambda: Share = 0.78  # This is Peng's lambda. 0 gives one-step targets.
    target_noise: Number = 1.1  # In the targets, a Gaussian's std is multiplied by this.
    fit_steps: Count = 4  # A round's rows are split between so many steps.
    fit_output_damping: Positive = 0.07  # This is their output_damping.
    factor_rounds: Count = 16  # K-FAC's factors are measured anew after so many rounds.
