"""This module teaches Zoo's experiment manager to read this package's files, and leaves other algorithms' alone."""

import errno
import importlib
import os
import pickle
import shutil
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from pprint import pprint
from types import SimpleNamespace
from typing import Any

from rl_zoo3 import exp_manager, hyperparams_opt, utils
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import SubprocVecEnv, VecEnv, VecNormalize

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.support.files import write_atomically
from sb3_ev.zoo.config import auto_policy, files, spelling, structured
from sb3_ev.zoo.config.settings import canonicalize, check_entry, overlaid, spelled_out, with_schedules
from sb3_ev.zoo.patches import stand_ins
from sb3_ev.zoo.patches.parser import Parser
from sb3_ev.zoo.search import SearchManager, sample, to_hyperparams


class Manager(SearchManager):
    vec_env_class: Callable[..., VecEnv]
    device: str
    normalize: bool

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.vec_env_class is SubprocVecEnv:
            self.vec_env_class = stand_ins.make_vec_env
        if self.algo in ALGORITHMS:
            if kwargs.get("log_interval") == 0:
                raise ValueError("--log-interval must be 1 or more, -1 for the default, or -2 for no logs.")
            spelling.check_env_id(self.env_name.gym_id)
            self._named_file = files.locate(kwargs["config"]) if kwargs.get("config") else None

    def read_hyperparameters(self) -> tuple[Settings, Settings]:
        if self.algo not in ALGORITHMS:
            return super().read_hyperparameters()
        print(f"Loading hyperparameters from: {self._named_file or f'the packaged settings of {self.algo}'}")
        by_flags = dict(self.custom_hyperparams or {})
        if self.n_timesteps > 0:
            by_flags["n_timesteps"] = self.n_timesteps
        if self.env_kwargs:
            by_flags["env_kwargs"] = self.env_kwargs
        env_id = self.env_name.gym_id
        by_flags = canonicalize(by_flags)
        entry = files.read_entry(self._named_file, env_id) if self._named_file else files.own_entry(self.algo, env_id)
        # What a flag replaces is not read, so that the flag can mend it.
        entry = {key: value for key, value in entry.items() if key not in by_flags or key == "recipe"}
        entry = overlaid(canonicalize(entry), by_flags)
        forced = ALGORITHMS[self.algo]._description.forced(by_flags)  # A packaged file cannot be edited to suit a flag.
        entry |= {key: value for key, value in forced.items() if key in entry.keys() - by_flags}
        if self.storage and self.study_name and self.trial_id is not None:
            entry |= {key: value for key, value in self._trial_settings(entry).items() if key not in by_flags}
        check_entry(entry, ALGORITHMS[self.algo])
        device = entry.pop("device", None)
        if device and self.device == "auto":
            self.device = device
        entry = auto_policy.resolve(entry, env_id)
        # enjoy builds its environment from this record. The policy's arguments stay as they were typed.
        record = spelled_out(entry)
        if "policy_kwargs" in record:
            record["policy_kwargs"] = entry["policy_kwargs"]
        if "env_kwargs" in record and self._eval_env_kwargs_args is None:
            self.eval_env_kwargs = record["env_kwargs"]
        pprint(record)
        return entry, OrderedDict(sorted(record.items()))

    def _preprocess_hyperparams(
        self, hyperparams: Settings
    ) -> tuple[Settings, Callable | None, list[BaseCallback], Callable | None]:
        settings = spelled_out(auto_policy.resolve(hyperparams, self.env_name.gym_id, self.algo in ALGORITHMS))
        for key in structured.CLASS_LISTS:
            for name in map(structured.class_name, settings.get(key, ())):
                if isinstance(name, str):
                    structured.imported(key, name)
        # Zoo would take any dot in a policy's name for a module's, and cannot take a class.
        classes = {key: settings[key] for key in ("policy", "criterion") if settings.get(key) is not None}
        for key in ("policy", "criterion"):
            if structured.is_dotted_name(settings.pop(key, None)):
                classes[key] = structured.imported(f"custom {key}", classes[key])
        settings, env_wrapper, callbacks, vec_env_wrapper = super()._preprocess_hyperparams(settings)
        return settings | classes, env_wrapper, callbacks, vec_env_wrapper

    def _preprocess_normalization(self, hyperparams: Settings) -> Settings:
        settings = super()._preprocess_normalization(hyperparams)
        if self.normalize_kwargs.get("gamma", 0) is None:  # Zoo hands on the algorithm's, which may be a schedule.
            del self.normalize_kwargs["gamma"]
        return settings

    def _preprocess_schedules(self, hyperparams: Settings) -> Settings:
        if self.algo not in ALGORITHMS:
            return super()._preprocess_schedules(hyperparams)
        return with_schedules(hyperparams, self.algo)

    def create_envs(self, n_envs: int, *args: bool, **kwargs: bool) -> VecEnv:
        try:
            return super().create_envs(n_envs, *args, **kwargs)
        except (OSError, MemoryError) as error:
            if isinstance(error, MemoryError) or error.errno == errno.EMFILE:
                lacking = "memory" if isinstance(error, MemoryError) else "open files"
                raise ValueError(
                    f"{n_envs} environments need more {lacking} than this process may have. Lower n_envs."
                ) from error
            raise

    def _maybe_normalize(self, env: VecEnv, eval_env: bool) -> VecEnv:
        env = super()._maybe_normalize(env, eval_env)
        self.normalize = self.normalize or isinstance(env, VecNormalize)  # A resumed run takes over the earlier one's.
        return env

    def _save_config(self, saved_hyperparams: Settings) -> None:
        if self.normalize and not saved_hyperparams.get("normalize"):
            saved_hyperparams["normalize"] = True  # Without this, enjoy would not load the statistics.
        super()._save_config(saved_hyperparams)

    def create_callbacks(self) -> None:
        if self.algo not in ALGORITHMS:
            return super().create_callbacks()
        with stand_ins.evaluating_with(EvalCallback=stand_ins.MaskAwareEvalCallback):
            return super().create_callbacks()

    def setup_experiment(self) -> tuple[BaseAlgorithm, Settings] | None:
        is_new = not os.path.exists(self.save_path)
        try:
            return super().setup_experiment()
        except BaseException:
            if is_new and self.algo in ALGORITHMS:  # It holds nothing yet.
                shutil.rmtree(self.save_path, ignore_errors=True)
            raise

    def learn(self, model: BaseAlgorithm) -> None:
        updates = model._n_updates
        try:
            with stand_ins.closing_safely():
                super().learn(model)
        except BaseException:
            if model._n_updates > updates:
                with suppress(Exception):  # The run's own error matters more.
                    # enjoy does not take this name for a finished model's.
                    self._save_run(model, f"rl_model_{model.num_timesteps}_steps.zip")
                    print("The run failed. Go on from that model with --trained-agent.")
            raise

    def save_trained_model(self, model: BaseAlgorithm) -> None:
        self._save_run(model, f"{self.env_name}.zip")

    def _save_run(self, model: BaseAlgorithm, name: str) -> None:
        """Write the smallest file first, in case the disk fills."""
        print(f"Saving to {Path(self.save_path, name)}")
        normalizer = model.get_vec_normalize_env()
        if normalizer:
            write_atomically(Path(self.params_path, "vecnormalize.pkl"), pickle.dumps(normalizer))
        model.save(Path(self.save_path, name))
        if self.save_replay_buffer and hasattr(model, "save_replay_buffer"):
            print("Saving replay buffer")
            model.save_replay_buffer(os.path.join(self.save_path, "replay_buffer.pkl"))


def install() -> None:
    samplers: dict[str, Callable[..., Settings]] = hyperparams_opt.HYPERPARAMS_SAMPLER
    converters: dict[str, Callable[..., Settings]] = hyperparams_opt.HYPERPARAMS_CONVERTER
    for algo in [algo for algo in ALGORITHMS if algo not in utils.ALGOS]:
        utils.ALGOS[algo] = ALGORITHMS[algo]
        samplers[algo] = partial(sample, algo)
        converters[algo] = partial(to_hyperparams, algo)
    _patch()


@cache
def _patch() -> None:
    vars(exp_manager).update(get_latest_run_id=stand_ins.latest_run_id)
    # Both commands build their parser and use it within one function, so this is the only way in.
    argparse = SimpleNamespace(ArgumentParser=Parser)
    vars(importlib.import_module("rl_zoo3.train")).update(ExperimentManager=Manager, argparse=argparse)
    enjoy = importlib.import_module("rl_zoo3.enjoy")
    vars(enjoy).update(get_model_path=stand_ins.model_path, argparse=argparse)
    stand_ins.patch_enjoy(enjoy)
