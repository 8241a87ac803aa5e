"""This module holds the search spaces, and has Zoo's search judge every trial on the same scenarios.

Stored searches resume by their parameters' names, so those must stay. A parameter is the setting of its name, except
that ``one_minus_X`` gives 1 - X, ``X_falls`` lowers X linearly to zero, and ``default_X`` makes X None.
"""

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from itertools import count
from typing import Any

import optuna
from rl_zoo3 import exp_manager, hyperparams_opt, utils
from rl_zoo3.callbacks import TrialEvalCallback
from torch import nn

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.algorithms.evpg.settings import OPTIMIZER_SETTINGS
from sb3_ev.evaluation.playing import count_listed
from sb3_ev.evaluation.scenarios import held_out_seeds
from sb3_ev.rollout.envs.seeding import SeededResets, Start
from sb3_ev.variance.player import own_random_numbers
from sb3_ev.zoo.config import structured
from sb3_ev.zoo.config.settings import with_schedules
from sb3_ev.zoo.patches import stand_ins

_WIDTHS = {"tiny": [32], "small": [64, 64], "medium": [128, 128]}
_ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU}
_CRITERIA = ("evv", "evm", "evs", "a2c")
_ZooManager: Any = exp_manager.ExperimentManager
#: The winner of a search is later judged on other scenarios than those that chose it.
_SEARCH_SCENARIOS = 1_000_003


def sample(
    algo: str, trial: optuna.Trial, *_: object, settings: Settings | None = None, fixed: Collection[str] = ()
) -> Settings:
    """Return a new trial's constructor arguments. They replace the file's ``settings``, except the ``fixed`` ones."""
    if algo == "evpg" and "criterion" not in fixed:
        _choose(trial, "criterion", _CRITERIA)
    if "gamma" not in fixed:
        trial.suggest_float("one_minus_gamma", 1e-3, 0.1, log=True)
    if "policy_kwargs" not in fixed:
        _choose(trial, "net_arch", list(_WIDTHS))
        _choose(trial, "activation_fn", list(_ACTIVATIONS))
    if "ent_coef" not in fixed and not _choose(trial, "default_ent_coef"):
        trial.suggest_float("ent_coef", 1e-4, 0.1, log=True)
    if algo == "evq":
        _sample_evq(trial, fixed)
    elif ALGORITHMS[algo]._description.whole_episodes:
        _sample_episodic(trial, fixed, (settings or {}).get("step"), has_baseline=algo == "evpg")
    else:
        _sample_evac(trial, fixed)
    chosen = to_hyperparams(algo, trial.params, settings)
    return with_schedules({name: value for name, value in chosen.items() if name not in fixed}, algo)


def _sample_episodic(trial: optuna.Trial, fixed: Collection[str], step: str | None, has_baseline: bool) -> None:
    if "discount_steps" not in fixed:
        _choose(trial, "discount_steps", [True, False])
    if "n_episodes" not in fixed:
        if "group_size" not in fixed and not _choose(trial, "default_group_size"):
            _choose(trial, "group_size", [1, 2, 4])
        if not _choose(trial, "automatic_episodes"):
            trial.suggest_int("n_episodes", 2, 32, log=True)
    # Whoever fixes the optimizer's settings means it to be used.
    if not any(name in fixed for name in ("step", *OPTIMIZER_SETTINGS)):
        step = _choose(trial, "step", ["optimizer", "natural"])
    if step == "natural":
        if "target_kl" not in fixed and not _choose(trial, "default_target_kl"):
            _sample_target_kl(trial)
        return
    if "learning_rate" not in fixed:
        trial.suggest_float("learning_rate", 3e-4, 3e-2, log=True)
    if "n_epochs" not in fixed:
        _choose(trial, "n_epochs", [1, 4, 10])
    if "target_kl" not in fixed and _choose(trial, "limit_kl"):
        _sample_target_kl(trial)
    if has_baseline and "baseline_learning_rate" not in fixed and not _choose(trial, "default_baseline_learning_rate"):
        trial.suggest_float("baseline_learning_rate", 3e-4, 3e-2, log=True)


def _sample_evac(trial: optuna.Trial, fixed: Collection[str]) -> None:
    if "target_kl" not in fixed and not _choose(trial, "default_target_kl"):
        _sample_target_kl(trial)
    if "n_steps" not in fixed:
        _choose(trial, "n_steps", [None, 64, 128, 256, 512, 1024, 2048])
    if "criterion" not in fixed:
        _choose(trial, "criterion", _CRITERIA)
    if "vf_coef" not in fixed:
        trial.suggest_float("vf_coef", 0.1, 10, log=True)
    if "gae_lambda" not in fixed:
        trial.suggest_float("one_minus_gae_lambda", 0.02, 0.5, log=True)


def _sample_evq(trial: optuna.Trial, fixed: Collection[str]) -> None:
    if "target_kl" not in fixed and not _choose(trial, "default_target_kl"):
        _sample_target_kl(trial, 0.02, 1.0)
    if "replay_ratio" not in fixed:
        trial.suggest_float("replay_ratio", 10, 160, log=True)
    if "n_steps" not in fixed:
        _choose(trial, "n_steps", [None, 64, 128, 256, 512])
    if "mix" not in fixed:
        _choose(trial, "mix", [None, 0.0, 0.1, 0.3])


def _sample_target_kl(trial: optuna.Trial, low: float = 3e-3, high: float = 0.1) -> None:
    trial.suggest_float("target_kl", low, high, log=True)
    _choose(trial, "target_kl_falls")


def _choose(trial: optuna.Trial, name: str, choices: Sequence[Any] = (False, True)) -> Any:
    """Draw among the choices that a stored search began with, since Optuna refuses to change them."""
    stored = (each.distributions[name] for each in trial.study.get_trials(deepcopy=False) if name in each.distributions)
    return trial.suggest_categorical(name, getattr(next(stored, None), "choices", choices))


def to_hyperparams(algo: str, sampled: Settings, settings: Settings | None = None) -> Settings:
    """Return a trial's parameters as settings that go on top of the file's."""
    settings = settings or {}
    chosen = dict(sampled)
    for name in sampled:
        if name.startswith("one_minus_"):
            chosen[name.removeprefix("one_minus_")] = 1 - chosen.pop(name)
        elif name.startswith("default_") and chosen.pop(name):
            chosen[name.removeprefix("default_")] = None
        elif name.endswith("_falls") and chosen.pop(name):
            falling = name.removesuffix("_falls")
            chosen[falling] = f"lin_{chosen[falling]}"
    if "net_arch" in chosen:
        network = {
            "net_arch": _WIDTHS[chosen.pop("net_arch")],
            "activation_fn": _ACTIVATIONS[chosen.pop("activation_fn")],
        }
        chosen["policy_kwargs"] = structured.keywords("policy_kwargs", settings.get("policy_kwargs") or {}) | network
    if not chosen.pop("limit_kl", True):
        chosen["target_kl"] = None
    if chosen.pop("automatic_episodes", False):
        chosen["n_episodes"] = None
    elif "n_episodes" in chosen:
        # A variance needs two whole groups.
        size = (settings | chosen).get("group_size") or 1
        chosen["n_episodes"] = size * max(2, math.ceil(chosen["n_episodes"] / size))
    return chosen | ALGORITHMS[algo]._description.forced(chosen)


class TrialScorer(TrialEvalCallback, stand_ins.MaskAwareEvalCallback):
    """This callback scores every trial, each time, on the same held-out scenarios."""

    def _on_step(self) -> bool:
        if self.n_calls % self.eval_freq:
            return True
        with self._same_scenarios():
            return super()._on_step()

    def _on_training_end(self) -> None:
        # Zoo's last evaluation comes before the last update, or never if a run ends early.
        if not self.is_pruned:
            self.eval_freq = 1
            with self._same_scenarios():
                stand_ins.MaskAwareEvalCallback._on_step(self)

    @contextmanager
    def _same_scenarios(self) -> Iterator[None]:
        n_envs = self.eval_env.num_envs
        first = held_out_seeds(1, _SEARCH_SCENARIOS, count_listed(self.eval_env) or 1)[0]
        # evaluate_policy takes its odd episodes from the last environments, so those get the first seeds.
        seeds = [count(first + offset, n_envs) for offset in reversed(range(n_envs))]
        device = self.model.device
        resets = SeededResets(self.eval_env, lambda index, _: Start(next(seeds[index])), lambda *_: None, device)
        with own_random_numbers(device, first), resets.active():
            yield


class SearchManager(_ZooManager):
    def _trial_settings(self, entry: Settings) -> Settings:
        try:
            sampled = self.load_trial(self.storage, self.study_name, self.trial_id, convert=False)
        except (KeyError, IndexError):
            raise ValueError(
                f"{self.storage} has no trial {self.trial_id} in a search named {self.study_name!r}. "
                "Check --storage, --study-name and --trial-id."
            ) from None
        return to_hyperparams(self.algo, sampled, entry)

    def hyperparameters_optimization(self) -> None:
        if self.algo not in ALGORITHMS:
            return super().hyperparameters_optimization()
        # A mistake in the file shows here, once. What fails later is a trial's own.
        env = self.create_envs(1, no_log=True)
        try:
            utils.ALGOS[self.algo](env=env, device=self.device, **deepcopy(self._hyperparams))
        finally:
            env.close()
        samplers: dict[str, Callable[..., Settings]] = hyperparams_opt.HYPERPARAMS_SAMPLER
        general = samplers[self.algo]
        if isinstance(general, partial) and general.func is sample:  # Not one of the user's own.
            samplers[self.algo] = partial(general, settings=self._hyperparams, fixed=self.custom_hyperparams or ())
        try:
            with stand_ins.closing_safely(), stand_ins.evaluating_with(TrialEvalCallback=TrialScorer):
                return super().hyperparameters_optimization()
        finally:
            samplers[self.algo] = general

    def objective(self, trial: optuna.Trial) -> float:
        try:
            return super().objective(trial)
        except ValueError as error:  # Zoo prunes a trial that fails in training, and dies if its constructor does.
            if self.algo not in ALGORITHMS:
                raise
            raise optuna.TrialPruned(str(error)) from error

    def _create_sampler(self, sampler_method: str) -> optuna.samplers.BaseSampler:
        if self.algo not in ALGORITHMS or sampler_method != "tpe":
            return super()._create_sampler(sampler_method)
        # Some parameters are drawn only with others, which TPE can model only in groups.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            return optuna.samplers.TPESampler(
                n_startup_trials=self.n_startup_trials, seed=self.seed, multivariate=True, group=True
            )
