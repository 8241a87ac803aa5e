"""These are the numbers of EVPG and Reinforce that an ablation may change. ``Recipe`` explains the first few."""

from dataclasses import dataclass

from sb3_ev.algorithms.common.recipe import Count, CountOrZero, Number, Positive, Recipe, Share, Switch


@dataclass(frozen=True)
class EVPGRecipe(Recipe):
    version = 3

    first_batch: Count = 520
    first_kl: Positive = 0.047
    discrete_kl_share: Positive = 0.3
    log_barrier: Number = 0.008
    initial_std: Positive = 0.55
    input_damping: Positive = 0.28
    hidden_damping: Number = 0.14
    output_damping: Positive = 0.4
    input_std: Positive = 0.55

    # The natural step
    batch_growth: Number = 0.3  # The batch grows with this power of the model's age. 0 holds it.
    kl_decay: Number = 0.15  # The step's size falls with this power of it. 0 holds it.
    std_memory: Share = 0.8  # The advantages' usual size keeps this at each update. Smaller ones get a shorter step.
    first_ceiling: Positive = 0.65  # A learned std does not rise past this share of the actions' unit.
    ceiling_power: Number = 0.6  # With ent_coef=None, that falls with this power of the decay. 0 holds it.
    anchor_states: Switch = True  # States of earlier batches join in the curvature and the trust region.
    random_walk: Switch = True  # The policy takes random steps for as long as all rewards have been the same.

    # The baseline, with the natural step
    paying_ratio: Number = 0.85  # Groups are chosen while siblings leave at most this share of the variance.
    rescale_share: Share = 0.6  # The net's outputs go this share of the way to their best multiple. 0 turns that off.
    value_steps: CountOrZero = 1  # An update takes so many Gauss-Newton steps.
    value_momentum: Share = 0.6  # Each keeps this share of the last one's direction.
