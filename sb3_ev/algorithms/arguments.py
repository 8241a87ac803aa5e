"""The algorithms' keyword arguments: which exist, what each may be, and what to use in place of PPO's."""

import importlib
import inspect
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from sb3_ev.support import checks, extras

_positive = partial(checks.number, zero_allowed=False)

#: The check of each setting, by the attribute that holds it.
_SETTINGS: dict[str, Callable[[str, Any], Any]] = {
    "learning_rate": checks.rate,
    "clip_range": partial(checks.rate, zero_allowed=False),
    "gamma": partial(checks.number, most=1),
    "ent_coef": checks.number,
    "decay_rate": partial(_positive, most=1),
    "max_grad_norm": lambda name, value: value if value == math.inf else _positive(name, value),
    "seed": partial(checks.count, least=0),
    **dict.fromkeys(("discount_steps", "center_returns"), checks.flag),
    **dict.fromkeys(("n_episodes", "n_epochs", "decay_every", "max_updates"), checks.count),
    **dict.fromkeys(("episode_step_limit", "_stats_window_size"), checks.count),
}
_OPTIONAL = ("max_grad_norm", "seed", "decay_every", "max_updates")

_NO_SDE = "the estimator needs independent noise at each step. Set policy_kwargs=dict(log_std_init=...) to explore"
_OWN_OPTIMIZER = "choose the optimizer with policy_kwargs=dict(optimizer_class=..., optimizer_kwargs=...)"
_OWN_BUFFER = "episodes go into this package's own buffer. Remove the argument"
_BASELINE_APART = "the baseline has its own optimizer. Use EVPG's baseline_learning_rate"
_FOREIGN_ARGUMENTS = {
    "n_steps": "a batch is a number of whole episodes. Use n_episodes",
    "batch_size": "each pass takes the whole batch. Use n_episodes, and n_epochs for more passes",
    "gae_lambda": "returns are never bootstrapped. Remove it, or lower gamma to cut variance",
    "vf_coef": _BASELINE_APART,
    "clip_range_vf": _BASELINE_APART,
    "normalize_advantage": "use center_returns, which keeps the estimator unbiased",
    "target_kl": "limit the step with n_epochs, clip_range or learning_rate",
    "use_sde": _NO_SDE,
    "sde_sample_freq": _NO_SDE,
    "use_rms_prop": _OWN_OPTIMIZER,
    "rms_prop_eps": _OWN_OPTIMIZER,
    "rollout_buffer_class": _OWN_BUFFER,
    "rollout_buffer_kwargs": _OWN_BUFFER,
    "criterion": "it fits no baseline. Use EVPG",
    "baseline_learning_rate": "it fits no baseline. Use EVPG",
}

_CONTRIB_POLICIES = {
    **{name: ("ppo_recurrent", name) for name in ("MlpLstmPolicy", "CnnLstmPolicy", "MultiInputLstmPolicy")},
    **{f"Maskable{name}": ("ppo_mask", name) for name in ("MlpPolicy", "CnnPolicy", "MultiInputPolicy")},
}


def check_settings(model: Any) -> None:
    """Check each of a model's settings, and make it a plain Python value."""
    for attribute, check in _SETTINGS.items():
        value = getattr(model, attribute)
        if value is not None or attribute not in _OPTIONAL:
            setattr(model, attribute, check(attribute.lstrip("_"), value))
    if "use_sde" in model.policy_kwargs:
        refuse_unknown(model._algorithm, ["use_sde"], set())
    if not hasattr(model.policy_class, "evaluate_actions"):
        raise TypeError(f"{model.policy_class} is not an actor-critic policy. Use 'MlpPolicy' or one like PPO's.")


def argument_names(algorithm: type) -> set[str]:
    """The keyword arguments that an algorithm's constructor takes, inherited ones included."""
    parameters = [
        parameter
        for parent in algorithm.__mro__
        if not parent.__module__.startswith("stable_baselines3") and "__init__" in vars(parent)
        for parameter in inspect.signature(vars(parent)["__init__"]).parameters.values()
    ]
    return {p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)} - {"self"}


def refuse_unknown(algorithm: str, names: Iterable[str], known: set[str]) -> None:
    problems = [
        f"{name} means nothing to {algorithm}: {_FOREIGN_ARGUMENTS[name]}."
        if name in _FOREIGN_ARGUMENTS
        else f"{algorithm} has no setting {name!r}. {checks.suggestion(name, known)}"
        for name in names
        if name not in known
    ]
    if problems:
        raise TypeError("\n".join(problems))


def policy_named(name: str, aliases: dict[str, Any]) -> Any:
    if name in aliases:
        return aliases[name]
    if name not in _CONTRIB_POLICIES:
        raise ValueError(f"Unknown policy {name!r}. {checks.suggestion(name, [*aliases, *_CONTRIB_POLICIES])}")
    extras.require("contrib", name)
    package, contrib_name = _CONTRIB_POLICIES[name]
    return getattr(importlib.import_module(f"sb3_contrib.{package}"), contrib_name)
