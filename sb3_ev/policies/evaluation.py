"""One way to call SB3's plain policies and sb3-contrib's maskable and recurrent ones."""

import inspect
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple, cast

import torch
from gymnasium import spaces
from torch import Tensor, nn
from torch.distributions import Distribution

from sb3_ev.policies.episodes import Episodes, padded_rows
from sb3_ev.policies.kinds import Policy, extra_inputs, initial_lstm_states, is_from_sb3, is_recurrent
from sb3_ev.policies.stock import why_not_stock

DIVERGED = (
    "The policy's output is NaN or infinite. Scale the observations (VecNormalize), "
    "or if the weights have diverged, lower learning_rate, or target_kl where that sets the step, as in EVAC."
)


class Evaluation(NamedTuple):
    """What the networks say of each step. All three have shape (steps,)."""

    values: Tensor
    log_probs: Tensor
    entropies: Tensor

    @staticmethod
    def join(parts: Sequence["Evaluation"]) -> "Evaluation":
        return Evaluation(*map(torch.cat, zip(*parts, strict=True)))


def evaluate(policy: Policy, steps: Episodes) -> Evaluation:
    """Run the networks once."""
    steps, real = as_sequences(policy, steps)
    actions = _as_sb3_takes(policy, steps.actions)
    inputs = extra_inputs(len(steps.actions), steps.action_masks, steps.lstm_states)
    with explaining_nan():
        values, log_probs, entropies = policy.evaluate_actions(steps.observations, actions, **inputs)
    # As in SB3, a distribution with no closed-form entropy gets the sampled one.
    outputs = values.flatten(), log_probs, -log_probs if entropies is None else entropies
    return Evaluation(*(outputs if real is None else (output[real] for output in outputs)))


def evaluate_actor(policy: Policy, steps: Episodes) -> tuple[Tensor, Tensor]:
    """The log-probabilities and the entropies. The stock policy's value net need not run for them."""
    if why_not_stock(policy):
        return evaluate(policy, steps)[1:]
    with explaining_nan():
        distribution = policy.get_distribution(steps.observations)
    return distribution.log_prob(_as_sb3_takes(policy, steps.actions)), cast(Tensor, distribution.entropy())


def _as_sb3_takes(policy: Policy, actions: Tensor) -> Tensor:
    if isinstance(policy.action_space, spaces.Discrete):
        return actions.long().flatten()
    return actions.reshape(len(actions), -1).float()


def evaluate_in_chunks(policy: Policy, steps: Episodes) -> Evaluation:
    """The same in bounded memory, with no graph."""
    with torch.no_grad():
        return Evaluation.join([evaluate(policy, chunk) for chunk in steps.chunks(policy)])


def with_new_actions(policy: Policy, steps: Episodes) -> Episodes:
    """The same states, with the actions that the policy draws now."""
    drawn = []
    for chunk in steps.chunks(policy):
        padded, real = as_sequences(policy, chunk)
        with torch.no_grad(), explaining_nan():
            inputs = extra_inputs(len(padded.actions), padded.action_masks, padded.lstm_states)
            actions = policy(padded.observations, **inputs)[0]
        drawn.append(actions if real is None else actions[real])
    return replace(steps, actions=torch.cat(drawn).reshape(steps.actions.shape).to(steps.actions))


def as_sequences(policy: Policy, steps: Episodes) -> tuple[Episodes, Tensor | None]:
    """For an LSTM, episodes of one length with their LSTM states. Also which rows are real, if any are padding."""
    if not is_recurrent(type(policy)):
        return steps, None
    if steps.lstm_states is None:
        steps = replace(steps, lstm_states=initial_lstm_states(policy, len(steps.lengths)))
    if len(set(steps.lengths)) == 1:
        return steps, None
    rows, real = padded_rows(steps.lengths, steps.actions.device)
    return steps.select(rows.flatten(), [rows.shape[1]] * len(rows)), real.flatten()


@contextmanager
def explaining_nan() -> Iterator[None]:
    """Reword the error that torch's distributions raise for a NaN parameter."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith("Expected parameter"):
            raise ValueError(DIVERGED) from error
        raise


class DeferredDistribution:
    """Stands in ``action_dist`` for the distribution of a step that built none, and builds it if anyone looks."""

    def __init__(self, build: Callable[[], Any]) -> None:
        self._build = cache(build)

    def __getattr__(self, name: str) -> object:
        return getattr(self._build(), name)

    def __getitem__(self, index: int) -> object:
        return self._build()[index]

    def __len__(self) -> int:
        return len(self._build())

    def __reduce_ex__(self, protocol: object) -> tuple[type, tuple[()]]:
        return type(None), ()

    __class__ = property(lambda self: type(self._build()))


def distribution_attribute(policy: Policy) -> str:
    """Where in ``action_dist`` the latest distribution is kept. sb3-contrib has a plural for several."""
    return "distributions" if "distributions" in vars(policy.action_dist) else "distribution"


def release_distribution(policy: Policy) -> None:
    """SB3 keeps the last distribution, and with it a graph that holds memory and defeats ``deepcopy``."""
    holder = getattr(policy, "action_dist", None)
    for name in ("distribution", "distributions"):
        if issubclass(type(getattr(holder, name, None)), Distribution | list | DeferredDistribution):
            setattr(holder, name, None)


@contextmanager
def evaluation_mode(policy: Policy) -> Iterator[None]:
    """Switch dropout and batch statistics off, then give each module its own mode back."""
    modules = list(policy.modules())
    training = [module for module in modules if module.training]
    uses_cudnn = torch.backends.cudnn.enabled
    if training:
        policy.set_training_mode(False)
    # cuDNN's recurrent layers have no backward pass in this mode, and no second derivative in any.
    is_bypassed = uses_cudnn and any(isinstance(module, nn.RNNBase) for module in modules)
    if is_bypassed:
        torch.backends.cudnn.enabled = False
    try:
        yield
    finally:
        if is_bypassed:
            torch.backends.cudnn.enabled = True
        for module in training:
            module.training = True


def gather_statistics(policy: Policy, steps: Episodes) -> None:
    """Show a batch to the user's own layers in training mode, as PPO's update does, so that a normalizer follows it."""
    own = [module for module in policy.modules() if _reads_its_mode(cast(Hashable, type(module)))]
    if own:
        with evaluation_mode(policy):
            try:
                for module in own:
                    module.training = True
                evaluate_in_chunks(policy, steps)
            finally:
                release_distribution(policy)
                for module in own:
                    module.training = False


@cache
def _reads_its_mode(cls: type) -> bool:
    own = [each for each in cls.__mro__ if not (is_from_sb3(each) or each.__module__.startswith("torch."))]
    methods = [inspect.unwrap(method) for each in own for method in vars(each).values() if inspect.isfunction(method)]
    return any("training" in method.__code__.co_names for method in methods)
