"""Zoo's hyperparameter search, for algorithms whose runs need not end at ``n_timesteps``."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from itertools import count
from typing import Any

import optuna
from rl_zoo3 import exp_manager, hyperparams_opt, utils
from rl_zoo3.callbacks import TrialEvalCallback

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.evaluation.playing import count_listed
from sb3_ev.evaluation.scenarios import held_out_seeds
from sb3_ev.rollout.envs.seeding import SeededResets, Start
from sb3_ev.variance.player import own_random_numbers
from sb3_ev.zoo.patches import masking, subprocesses
from sb3_ev.zoo.search import spaces

_ZooManager: Any = exp_manager.ExperimentManager
#: The winner of a search is later judged on other scenarios than those that chose it.
_SEARCH_SCENARIOS = 1_000_003


class TrialScorer(TrialEvalCallback, masking.MaskAwareEvalCallback):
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
                masking.MaskAwareEvalCallback._on_step(self)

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
        return spaces.to_hyperparams(self.algo, sampled, entry)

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
        if isinstance(general, partial) and general.func is spaces.sample:  # Not one of the user's own.
            samplers[self.algo] = partial(general, settings=self._hyperparams, fixed=self.custom_hyperparams or ())
        try:
            with subprocesses.closing_safely(), masking.evaluating_with(TrialEvalCallback=TrialScorer):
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
