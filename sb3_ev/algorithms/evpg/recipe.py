"""Every tuned number of EVPG and Reinforce. Age is 1 + the steps that a model has learned from / ``age_steps``."""

from dataclasses import dataclass

from sb3_ev.algorithms.common.recipe import Count, Number, Positive, Recipe, Share, Switch
from sb3_ev.algorithms.common.schedules import ScheduleRecipe
from sb3_ev.baseline.estimator import BaselineRecipe
from sb3_ev.optim.natural import NaturalStepRecipe
from sb3_ev.policies.initialization import ActionScalingRecipe


@dataclass(frozen=True)
class EVPGRecipe(Recipe, ScheduleRecipe, NaturalStepRecipe, BaselineRecipe, ActionScalingRecipe):
    version = 1

    # The choice of K, with n_episodes=None
    age_steps: Positive = 20_000  # The scale of a model's age.
    first_optimizer_batch: Positive = 150  # Steps at age 1. Small batches start an optimizer quickly.
    optimizer_batch_growth: Number = 0.8  # They grow with this power of the age, to keep what is learned.
    largest_optimizer_batch: Positive = 1000  # Where they stop growing.
    length_memory: Share = 0.5  # What the mean episode length keeps at each update.
    slowest_length_fall: Share = 0.98  # With an optimizer it keeps at least this share of itself. 0 turns that off.

    # Centring and shared starts
    centring_memory: Share = 0.8  # What an earlier batch's weight is multiplied by at each update.
    initial_return_std: Positive = 0.1  # Sigma until returns have differed, so that the first signal beats the noise.
    baseline_output_gain: Number = 0.01  # With centring, the net's last layer starts at this share of its usual size.
    group_memory: Share = 0.95  # The same weight, for the regression on the siblings' mean.

    # With step="natural": the batch
    first_batch: Count = 360  # Steps' worth at age 1.
    batch_growth: Number = 0.25  # The batch grows with this power of the age. 0 holds it.
    largest_batch: Count = 2048  # Where it stops growing.
    steps_per_worth: Positive = 1.8  # Whole returns are noisy, so this many steps are worth one.
    natural_baseline_rate: Positive = 1 / 3  # The baseline's share of the rate: a KL-sized step follows all its noise.

    # The step's size, with target_kl=None
    first_kl: Positive = 0.055  # For one Gaussian dimension and a batch worth kl_batch steps, at age 1.
    kl_decay: Number = 0.25  # It falls with this power of the age. 0 holds it.
    discrete_kl: Positive = 0.35  # What it is multiplied by for discrete actions.
    kl_batch: Positive = 512  # It grows with the root of the batch's worth over this.
    most_kl_batches: Positive = 8  # The cap on that ratio.
    final_annealing: Share = 0.1  # The annealing factor at the end of a model's first call to learn. 1 turns it off.
    scale_kl_by_std: Switch = True  # Multiply it by the advantages' std over its running mean.
    std_memory: Share = 0.9  # What that running mean keeps at each update.
    least_std_ratio: Number = 0.1  # The floor of that ratio.
    most_std_ratio: Positive = 2.0  # Its cap.

    # The step itself
    input_damping: Positive = 0.25  # Added to a layer's input factor, as a share of its diagonal.
    output_damping: Positive = 0.25  # The same for its output factor.
    hidden_damping: Number = 0.1  # Added to hidden layers' output factors, as a share of the last layer's.
    input_floor: Number = 0.1  # An observation's damping is at least this share of the median one's.
    kl_tolerance: Positive = 1.5  # A step may come out at so many budgets.

    # Its starting weights
    scale_actions: Switch = True  # Start a Gaussian policy in the middle of the action range, and in its unit.
    initial_std: Positive = 0.65  # As a share of half that range.
    full_std_dimensions: Positive = 3  # With more dimensions than this, each starts with less.
    least_initial_std: Number = 0.25  # But not with less than this.
    widest_half_range: Positive = 1e4  # Half a range beyond this stands for no bounds at all.
