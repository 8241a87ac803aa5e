"""One way to call SB3's plain policies and sb3-contrib's maskable and recurrent ones."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from torch import Tensor
from torch.distributions import Distribution

from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.kinds import extra_inputs

DIVERGED = (
    "The policy's output is NaN or infinite. Scale the observations (VecNormalize), "
    "or lower learning_rate if the weights have diverged."
)


class Evaluation(NamedTuple):
    """What the networks say of each step. All three have shape (steps,)."""

    values: Tensor
    log_probs: Tensor
    entropies: Tensor


def evaluate(policy: Any, steps: Episodes, memory: Tensor | None = None) -> Evaluation:
    """Run the networks once. A recurrent policy needs the memory that each episode starts from."""
    n_rows = len(steps.actions)
    if isinstance(policy.action_space, spaces.Discrete):
        actions = steps.actions.long().flatten()
    else:
        actions = steps.actions.reshape(n_rows, -1).float()
    inputs = extra_inputs(n_rows, steps.action_masks, memory)
    with explaining_nan():
        values, log_probs, entropies = policy.evaluate_actions(steps.observations, actions, **inputs)
    # As in SB3, a distribution with no closed-form entropy gets the sampled one.
    return Evaluation(values.flatten(), log_probs, -log_probs if entropies is None else entropies)


@contextmanager
def explaining_nan() -> Iterator[None]:
    """Reword the error that torch's distributions raise for a NaN parameter."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith("Expected parameter"):
            raise ValueError(DIVERGED) from error
        raise


def release_distribution(policy: Any) -> None:
    """SB3 keeps the last distribution, and with it a graph that holds memory and defeats ``deepcopy``."""
    holder = getattr(policy, "action_dist", None)
    for name in ("distribution", "distributions"):
        if isinstance(getattr(holder, name, None), Distribution | list):
            setattr(holder, name, None)


@contextmanager
def evaluation_mode(policy: BasePolicy) -> Iterator[None]:
    """Switch dropout and batch statistics off, then give each module its own mode back."""
    training = [module for module in policy.modules() if module.training]
    if training:
        policy.set_training_mode(False)
    try:
        yield
    finally:
        for module in training:
            module.training = True
