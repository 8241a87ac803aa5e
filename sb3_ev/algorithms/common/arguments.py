"""This module knows which keyword arguments exist, what each may be, and what to use in place of PPO's."""

import importlib
import inspect
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Generic, TypeVar

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy

from sb3_ev.baseline.criteria import Criterion, resolve_criterion
from sb3_ev.support import checks, extras

_positive: Callable[..., float] = partial(checks.number, zero_allowed=False)

#: No batch of more episodes or steps than this would fit in memory.
LARGEST_BATCH = 10**7


def _batch_size(name: str, value: object) -> int:
    size = checks.count(name, value)
    if size > LARGEST_BATCH:
        raise ValueError(f"{name}={size:,} is the size of one batch, and can be at most {LARGEST_BATCH:,}. Lower it.")
    return size


def _one_of(words: tuple[str, ...], name: str, value: object) -> str:
    if not isinstance(value, str) or value.lower() not in words:
        raise ValueError(f"{name} must be {' or '.join(map(repr, words))}, not {value!r}.")
    return value.lower()


#: The check of each setting, by the attribute that holds it.
_SETTINGS: dict[str, Callable[[str, object], object]] = {
    **dict.fromkeys(("learning_rate", "ent_coef", "clip_range"), checks.rate),
    "step": partial(_one_of, ("optimizer", "natural")),
    "ent_term": partial(_one_of, ("entropy", "sampled")),
    "target_kl": partial(checks.rate, zero_allowed=False),
    **dict.fromkeys(("gamma", "gae_lambda"), partial(checks.number, most=1)),
    "vf_coef": checks.number,
    "decay_rate": partial(_positive, most=1),
    "max_grad_norm": lambda name, value: value if value == math.inf else _positive(name, value),
    "seed": partial(checks.count, least=0),
    **dict.fromkeys(("discount_steps", "center_returns", "restarts", "novelty"), checks.flag),
    **dict.fromkeys(("n_episodes", "n_steps", "group_size"), _batch_size),
    **dict.fromkeys(("n_epochs", "decay_every", "max_updates"), checks.count),
    **dict.fromkeys(("episode_step_limit", "_stats_window_size"), checks.count),
}
_OPTIONAL = {"seed", "group_size", "n_episodes", "target_kl", "max_grad_norm", "decay_every", "max_updates", "novelty"}

_NO_SDE = "the estimator needs independent noise at each step. Set policy_kwargs=dict(log_std_init=...) to explore"
_OWN_OPTIMIZER = "choose the optimizer with policy_kwargs=dict(optimizer_class=..., optimizer_kwargs=...)"
_OWN_BUFFER = "episodes go into this package's own buffer. Remove the argument"
_BASELINE_APART = "the baseline is fitted apart from the policy. Remove it, or use EVPG's baseline_learning_rate"
#: What to use in place of another algorithm's argument, where a batch is whole episodes.
FOREIGN_TO_EPISODES = {
    "n_steps": "a batch is a number of whole episodes. Use n_episodes",
    "batch_size": "each pass takes the whole batch. Use n_episodes, and n_epochs for more passes",
    "gae_lambda": "returns are never bootstrapped. Remove it, or lower gamma to cut variance",
    "vf_coef": _BASELINE_APART,
    "clip_range_vf": _BASELINE_APART,
    "normalize_advantage": "use center_returns, which keeps the estimator unbiased",
    "use_sde": _NO_SDE,
    "sde_sample_freq": _NO_SDE,
    "use_rms_prop": _OWN_OPTIMIZER,
    "rms_prop_eps": _OWN_OPTIMIZER,
    "rollout_buffer_class": _OWN_BUFFER,
    "rollout_buffer_kwargs": _OWN_BUFFER,
    "novelty": "it seeks new states only while no episode earns more. To forbid that, pass recipe={'wanders': False}",
    "criterion": "it fits no baseline. Use EVPG",
    "baseline_learning_rate": "it fits no baseline. Use EVPG",
}
_ONE_STEP = "it takes one natural-gradient step per batch. Set that step's size with target_kl, or remove the argument"
_NO_OPTIMIZER = "the value net takes Gauss-Newton steps, which need no rate or clipping. Remove the argument"
_WHOLE_EPISODES = "a batch is a number of steps, and may cut an episode. Use n_steps, or EVPG for whole episodes"
#: The same where a batch is a number of steps.
FOREIGN_TO_STEPS = {
    **{name: FOREIGN_TO_EPISODES[name] for name in ("use_sde", "sde_sample_freq")},
    **dict.fromkeys(("learning_rate", "clip_range", "n_epochs", "max_grad_norm", "step"), _ONE_STEP),
    **dict.fromkeys(("use_rms_prop", "rms_prop_eps", "decay_every", "decay_rate"), _ONE_STEP),
    **dict.fromkeys(("clip_range_vf", "baseline_learning_rate"), _NO_OPTIMIZER),
    **dict.fromkeys(("n_episodes", "episode_step_limit", "discount_steps"), _WHOLE_EPISODES),
    **dict.fromkeys(("normalize_advantage", "center_returns"), "advantages are always standardized. Remove it"),
    **dict.fromkeys(("rollout_buffer_class", "rollout_buffer_kwargs"), "it fills SB3's own buffer. Remove it"),
    "batch_size": "each step takes the whole batch. Use n_steps, or remove the argument",
    "ent_term": "its bonus is always the policy's entropy. Remove the argument",
    "max_updates": "its budget is counted in steps. Use total_timesteps, which is n_timesteps in a file",
}

_CONTRIB_POLICIES = {
    **{name: ("ppo_recurrent", name) for name in ("MlpLstmPolicy", "CnnLstmPolicy", "MultiInputLstmPolicy")},
    **{f"Maskable{name}": ("ppo_mask", name) for name in ("MlpPolicy", "CnnPolicy", "MultiInputPolicy")},
}


def check_settings(model: BaseAlgorithm) -> None:
    """Check each of a model's settings, and make it a plain Python value."""
    for attribute, check in _SETTINGS.items():
        value = vars(model).get(attribute)
        is_optional = attribute in _OPTIONAL or isinstance(getattr(type(model), attribute, None), Automatic)
        if value is not None or (not is_optional and attribute in vars(model)):
            setattr(model, attribute, check(attribute.lstrip("_"), value))
    if "use_sde" in model.policy_kwargs:
        refuse_unknown(type(model), ["use_sde"], set())
    if not hasattr(model.policy_class, "evaluate_actions"):
        raise TypeError(f"{model.policy_class} is not an actor-critic policy. Use 'MlpPolicy' or one like PPO's.")


def check_criterion(criterion: str | Criterion) -> str | Criterion:
    resolve_criterion(criterion)
    return criterion.lower() if isinstance(criterion, str) else criterion


def refuse_instance(policy: object) -> None:
    if not isinstance(policy, str | type) and hasattr(policy, "state_dict"):
        raise TypeError(
            "policy must be a name or a policy class, not an instance. Make the model from the class, "
            "then call model.policy.load_state_dict(policy.state_dict()), or assign model.policy = policy."
        )


def argument_names(algorithm: type) -> set[str]:
    """Return the keyword arguments that an algorithm's constructor takes, inherited ones included."""
    parameters = [
        parameter
        for parent in algorithm.__mro__
        if not parent.__module__.startswith(("stable_baselines3", "sb3_ev.algorithms.common"))
        and "__init__" in vars(parent)
        for parameter in inspect.signature(vars(parent)["__init__"]).parameters.values()
    ]
    return {p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)} - {"self"}


def refuse_unknown(algorithm_class: type, names: Iterable[str], known: set[str]) -> None:
    algorithm = getattr(algorithm_class, "_algorithm", None) or algorithm_class.__name__
    foreign = getattr(algorithm_class, "_foreign_arguments", {})
    problems = [
        f"{name} means nothing to {algorithm}: {foreign[name]}."
        if name in foreign
        else f"{algorithm} has no setting {name!r}. {checks.suggestion(name, known)}"
        for name in names
        if name not in known
    ]
    if problems:
        raise TypeError("\n".join(problems))


def policy_named(name: str, aliases: dict[str, type[BasePolicy]]) -> type[BasePolicy]:
    if name in aliases:
        return aliases[name]
    if name not in _CONTRIB_POLICIES:
        raise ValueError(f"Unknown policy {name!r}. {checks.suggestion(name, [*aliases, *_CONTRIB_POLICIES])}")
    extras.require("contrib", name)
    package, contrib_name = _CONTRIB_POLICIES[name]
    return getattr(importlib.import_module(f"sb3_contrib.{package}"), contrib_name)


Value = TypeVar("Value")


class Automatic(Generic[Value]):
    """An automatic setting reads as its present value if it is None. What gets saved is what was given."""

    def __init__(self, present_value: Callable[[Any], Value]) -> None:
        self._present_value = present_value

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, model: object, owner: type | None = None) -> Value:
        given = self if model is None else vars(model)[self._name]
        return self._present_value(model) if given is None else given  # type: ignore[return-value]

    def __set__(self, model: object, value: Value | None) -> None:
        vars(model)[self._name] = value
