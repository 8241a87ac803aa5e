"""What Zoo's Optuna search tries."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import optuna
from torch import nn

from sb3_ev.zoo import config, structured

_WIDTHS = {"tiny": [32], "small": [64, 64], "medium": [128, 128]}
_ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU}
_CRITERIA = ("evv", "evm", "evs", "a2c")


class _Draw:
    """Draws a trial's parameters, except for the settings that the user has fixed."""

    def __init__(self, trial: optuna.Trial, fixed: Collection[str]) -> None:
        self.trial, self.fixed = trial, fixed

    def number(self, name: str, low: float, high: float, setting: str = "") -> None:
        if (setting or name) not in self.fixed:
            self.trial.suggest_float(name, low, high, log=True)

    def choice(self, name: str, choices: Sequence[Any], setting: str = "") -> Any:
        if (setting or name) in self.fixed:
            return None
        # Optuna refuses to change the choices of a stored search.
        for earlier in self.trial.study.get_trials(deepcopy=False):
            if isinstance(stored := earlier.distributions.get(name), optuna.distributions.CategoricalDistribution):
                return self.trial.suggest_categorical(name, stored.choices)
        return self.trial.suggest_categorical(name, choices)


def _draw_shared(draw: _Draw) -> None:
    draw.number("one_minus_gamma", 1e-3, 0.1, "gamma")
    draw.number("ent_coef", 1e-4, 0.1)
    draw.choice("net_arch", list(_WIDTHS), "policy_kwargs")
    draw.choice("activation_fn", list(_ACTIVATIONS), "policy_kwargs")


def _draw_target_kl(draw: _Draw) -> None:
    draw.number("target_kl", 3e-3, 0.1)
    draw.choice("target_kl_falls", [False, True], "target_kl")


def _draw_reinforce(draw: _Draw, settings: dict[str, Any]) -> None:
    _draw_shared(draw)
    draw.choice("discount_steps", [True, False])
    if "n_episodes" not in draw.fixed:
        draw.choice("group_size", [1, 2, 4])
        if not draw.choice("automatic_episodes", [False, True]):
            draw.trial.suggest_int("n_episodes", 2, 32, log=True)
    # Whoever fixes the optimizer's settings means it to be used.
    by_optimizer = any(name in draw.fixed for name in ("learning_rate", *config.NATURAL_STEP))
    step = None if by_optimizer else draw.choice("step", ["optimizer", "natural"])
    if (step or settings.get("step")) == "natural":
        _draw_target_kl(draw)
        return
    draw.number("learning_rate", 3e-4, 3e-2)
    draw.choice("n_epochs", [1, 4, 10])
    if draw.choice("limit_kl", [False, True], "target_kl"):
        _draw_target_kl(draw)


def _draw_evpg(draw: _Draw, settings: dict[str, Any]) -> None:
    draw.choice("criterion", _CRITERIA)
    draw.number("baseline_learning_rate", 3e-4, 3e-2)
    _draw_reinforce(draw, settings)


def _draw_evac(draw: _Draw, settings: dict[str, Any]) -> None:
    _draw_shared(draw)
    _draw_target_kl(draw)
    draw.choice("criterion", _CRITERIA)
    draw.number("vf_coef", 0.1, 10)
    draw.number("one_minus_gae_lambda", 0.01, 0.3, "gae_lambda")
    draw.choice("n_steps", [None, 64, 128, 256, 512, 1024, 2048])


SPACES = {"evac": _draw_evac, "evpg": _draw_evpg, "reinforce": _draw_reinforce}


def sample(
    algo: str, trial: optuna.Trial, *_: Any, settings: dict[str, Any] | None = None, fixed: Collection[str] = ()
) -> dict[str, Any]:
    """A new trial's constructor arguments. They replace the file's ``settings``, apart from the ``fixed`` ones."""
    SPACES[algo](_Draw(trial, fixed), settings or {})
    chosen = to_hyperparams(trial.params, settings)
    return config.with_schedules({name: value for name, value in chosen.items() if name not in fixed})


def to_hyperparams(sampled: dict[str, Any], settings: dict[str, Any] | None = None) -> dict[str, Any]:
    """A trial's parameters as settings that go on top of the file's."""
    settings = settings or {}
    chosen = dict(sampled)
    for name in ("gamma", "gae_lambda"):
        if f"one_minus_{name}" in chosen:
            chosen[name] = 1 - chosen.pop(f"one_minus_{name}")
    if "net_arch" in chosen:
        network = {"net_arch": _WIDTHS[chosen.pop("net_arch")]}
        activation = {"activation_fn": _ACTIVATIONS[chosen.pop("activation_fn")]}
        kept = structured.keywords("policy_kwargs", settings.get("policy_kwargs") or {})
        chosen["policy_kwargs"] = kept | network | activation
    if chosen.pop("target_kl_falls", False):
        chosen["target_kl"] = f"lin_{chosen['target_kl']}"
    if not chosen.pop("limit_kl", True):
        chosen["target_kl"] = None
    if chosen.get("step") == "natural":
        chosen |= config.NATURAL_STEP
    if chosen.pop("automatic_episodes", False):
        chosen["n_episodes"] = None
    elif "n_episodes" in chosen:
        # A variance needs two whole groups.
        size = (settings | chosen).get("group_size", 1)
        chosen["n_episodes"] = size * max(2, math.ceil(chosen["n_episodes"] / size))
    return chosen
