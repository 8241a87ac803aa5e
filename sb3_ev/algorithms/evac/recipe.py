"""These are the numbers of EVAC that an ablation may change. ``Recipe`` explains those that every class has."""

from dataclasses import dataclass

from sb3_ev.algorithms.common.recipe import Count, CountOrZero, Number, Positive, Recipe, Share, Switch


@dataclass(frozen=True)
class EVACRecipe(Recipe):
    version = 4

    first_batch: Count = 360
    first_kl: Positive = 0.08
    discrete_kl_share: Positive = 0.55
    log_barrier: Number = 0.02
    initial_std: Positive = 0.65
    input_damping: Positive = 0.5
    hidden_damping: Number = 0.25

    # The policy's step
    batch_growth: Number = 0.25  # The batch grows with this power of the model's age. 0 holds it.
    std_memory: Share = 0.8  # The advantages' usual size keeps this at each update. Smaller ones get a shorter step.
    entropy_bonus: Number = 0.08  # With ent_coef=None, the bonus starts at this, over the action's dimensions.
    ceiling_power: Number = 0.5  # The std's ceiling then falls with this power of the decay. 0 holds it.
    anchor_states: Switch = True  # Earlier states join in the curvature and the trust region.
    trusted_steps: CountOrZero = 20_000  # A policy from elsewhere gets full steps only after so many. 0 turns that off.

    # The value fit
    replay_steps: Count = 12_000  # At least so many earlier steps are kept.
    replayed_share: Number = 3  # Each value step adds so many times the batch from those. 0 adds none.
    value_steps: Count = 3  # An update takes so many Gauss-Newton steps.
    value_input_damping: Positive = 0.1  # This is their input_damping.

    # Novelty and restarts
    novelty_patience: Count = 1000  # Novelty is sought once each environment has gone so many steps without a success.
    attempt_steps: Count = 100_000  # An attempt is judged once it has had so many steps.
