"""These are the numbers of EVPG and Reinforce that an ablation may change. ``Recipe`` explains the first few."""

from dataclasses import dataclass

from sb3_ev.algorithms.common.recipe import Count, CountOrZero, Number, Positive, Recipe, Share, Switch


@dataclass(frozen=True)
class EVPGRecipe(Recipe):
    version = 3

    first_batch: Count = 600
    first_kl: Positive = 0.05
    discrete_kl_share: Positive = 0.28
    log_barrier: Number = 0.01
    initial_std: Positive = 0.5
    input_damping: Positive = 0.32
    hidden_damping: Number = 0.15
    output_damping: Positive = 0.4
    input_std: Positive = 0.55

    # The natural step
    batch_growth: Number = 0.3  # The batch grows with this power of the model's age. 0 holds it.
    kl_decay: Number = 0.2  # The step's size falls with this power of it. 0 holds it.
    std_memory: Share = 0.8  # The advantages' usual size keeps this at each update. Smaller ones get a shorter step.
    first_ceiling: Positive = 0.6  # A learned std does not rise past this share of the actions' unit.
    ceiling_power: Number = 0.5  # With ent_coef=None, that falls with this power of the decay. 0 holds it.
    anchor_states: Switch = True  # For a Gaussian, earlier states join in the curvature and the trust region.
    wanders: Switch = True  # The policy seeks new states while every episode earns the least that any has.

    # The baseline, with the natural step
    paying_ratio: Number = 0.9  # Groups are chosen while siblings leave at most this share of the variance.
    rescale_share: Share = 0.6  # The net's outputs go this share of the way to their best multiple. 0 turns that off.
    value_steps: CountOrZero = 1  # An update takes so many Gauss-Newton steps.
    value_momentum: Share = 0.6  # Each keeps this share of the last one's direction.
