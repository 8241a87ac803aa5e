"""What Zoo's Optuna search tries."""

from typing import Any

import optuna
from torch import nn

_WIDTHS = {"tiny": [32], "small": [64, 64], "medium": [128, 128]}
_ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU}


def sample_reinforce(trial: optuna.Trial, n_actions: int, n_envs: int, additional_args: dict) -> dict[str, Any]:
    trial.suggest_float("learning_rate", 3e-4, 3e-2, log=True)
    trial.suggest_int("n_episodes", 2, 32, log=True)
    trial.suggest_float("one_minus_gamma", 1e-3, 0.1, log=True)
    trial.suggest_float("ent_coef", 1e-4, 0.1, log=True)
    trial.suggest_categorical("discount_steps", [True, False])
    trial.suggest_categorical("n_epochs", [1, 4, 10])
    trial.suggest_categorical("net_arch", list(_WIDTHS))
    trial.suggest_categorical("activation_fn", list(_ACTIVATIONS))
    return to_hyperparams(trial.params)


def sample_evpg(trial: optuna.Trial, n_actions: int, n_envs: int, additional_args: dict) -> dict[str, Any]:
    trial.suggest_categorical("criterion", ["evv", "evm", "a2c"])
    trial.suggest_float("baseline_learning_rate", 3e-4, 3e-2, log=True)
    return sample_reinforce(trial, n_actions, n_envs, additional_args)


def to_hyperparams(sampled: dict[str, Any]) -> dict[str, Any]:
    """A trial's parameters as constructor arguments."""
    hyperparams = dict(sampled)
    hyperparams["gamma"] = 1 - hyperparams.pop("one_minus_gamma")
    hyperparams["policy_kwargs"] = {
        "net_arch": _WIDTHS[hyperparams.pop("net_arch")],
        "activation_fn": _ACTIVATIONS[hyperparams.pop("activation_fn")],
    }
    return hyperparams
