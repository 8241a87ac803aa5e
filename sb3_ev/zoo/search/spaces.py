"""From a class's search space to Optuna's draws, and from those to settings."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import cast

import optuna
from torch import nn

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.description import Choice, Settings
from sb3_ev.zoo.config import structured
from sb3_ev.zoo.config.settings import with_schedules

_WIDTHS = {"tiny": [32], "small": [64, 64], "medium": [128, 128]}
_ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU}


@dataclass
class _TrialDraw:
    """A description's ``Draw``, on one of Optuna's trials."""

    trial: optuna.Trial
    settings: Settings
    fixed: Collection[str]

    def number(self, name: str, low: float, high: float, setting: str = "") -> None:
        if (setting or name) not in self.fixed:
            self.trial.suggest_float(name, low, high, log=True)

    def count(self, name: str, low: int, high: int) -> None:
        if name not in self.fixed:
            self.trial.suggest_int(name, low, high, log=True)

    def choice(self, name: str, choices: Sequence[Choice], setting: str = "") -> Choice | None:
        if (setting or name) in self.fixed:
            return None
        # Optuna refuses to change the choices of a stored search.
        for earlier in self.trial.study.get_trials(deepcopy=False):
            if isinstance(stored := earlier.distributions.get(name), optuna.distributions.CategoricalDistribution):
                return cast(Choice, self.trial.suggest_categorical(name, stored.choices))
        return cast(Choice, self.trial.suggest_categorical(name, choices))

    def network(self) -> None:
        self.choice("net_arch", list(_WIDTHS), "policy_kwargs")
        self.choice("activation_fn", list(_ACTIVATIONS), "policy_kwargs")


def sample(
    algo: str, trial: optuna.Trial, *_: object, settings: Settings | None = None, fixed: Collection[str] = ()
) -> Settings:
    """A new trial's constructor arguments. They replace the file's ``settings``, apart from the ``fixed`` ones."""
    ALGORITHMS[algo]._description.search(_TrialDraw(trial, settings or {}, fixed))
    chosen = to_hyperparams(algo, trial.params, settings)
    return with_schedules({name: value for name, value in chosen.items() if name not in fixed}, algo)


def to_hyperparams(algo: str, sampled: Settings, settings: Settings | None = None) -> Settings:
    """A trial's parameters as settings that go on top of the file's."""
    description, settings, chosen = ALGORITHMS[algo]._description, settings or {}, dict(sampled)
    for name in sampled:
        if name.startswith("one_minus_"):
            chosen[name.removeprefix("one_minus_")] = 1 - chosen.pop(name)
        elif name.startswith("default_") and chosen.pop(name):
            chosen[name.removeprefix("default_")] = None
        elif name.endswith("_falls") and chosen.pop(name):
            falling = name.removesuffix("_falls")
            chosen[falling] = f"lin_{chosen[falling]}"
    if "net_arch" in chosen:
        network = {"net_arch": _WIDTHS[chosen.pop("net_arch")]}
        activation = {"activation_fn": _ACTIVATIONS[chosen.pop("activation_fn")]}
        kept = structured.keywords("policy_kwargs", settings.get("policy_kwargs") or {})
        chosen["policy_kwargs"] = kept | network | activation
    return description.after_search(chosen | description.forced(chosen), settings)
