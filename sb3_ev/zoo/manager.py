"""Zoo's experiment manager, taught to find and read this package's files. Other algorithms go as before."""

import importlib
import os
import shutil
from collections import OrderedDict
from contextlib import suppress
from functools import cache
from pprint import pprint
from typing import Any

from rl_zoo3 import exp_manager, hyperparams_opt, utils

from sb3_ev import EVPG, Reinforce
from sb3_ev.zoo import config, masking, search_spaces

ALGORITHMS: dict[str, Any] = {"evpg": EVPG, "reinforce": Reinforce}
_WORDS = {"true": True, "false": False, "null": None}
_ZooManager: Any = exp_manager.ExperimentManager


class Manager(_ZooManager):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.algo in ALGORITHMS:
            if kwargs.get("log_interval") == 0:
                raise ValueError("--log-interval must be 1 or more, -1 for the default, or -2 for no logs.")
            config.check_env_id(self.env_name.gym_id)
            self.config = config.locate(kwargs.get("config") or config.PACKAGED / f"{self.algo}.yml")

    def read_hyperparameters(self) -> tuple[dict[str, Any], dict[str, Any]]:
        if self.algo not in ALGORITHMS:
            return super().read_hyperparameters()
        print(f"Loading hyperparameters from: {self.config}")
        fallbacks = ("atari", "default") if self._is_atari else ("default",)
        entry = config.read_entry(self.config, self.env_name.gym_id, fallbacks)
        if self.storage and self.study_name and self.trial_id is not None:
            entry |= self.load_trial(self.storage, self.study_name, self.trial_id)
        entry |= self.custom_hyperparams or {}
        if self.n_timesteps > 0:
            entry["n_timesteps"] = self.n_timesteps
        if "env_kwargs" in entry and self.env_kwargs:
            entry["env_kwargs"] = self.env_kwargs
        if "env_kwargs" in entry and self._eval_env_kwargs_args is None:
            self.eval_env_kwargs = entry["env_kwargs"]
        entry = config.tidy(entry)
        config.check_entry(entry, ALGORITHMS[self.algo])
        record = OrderedDict(sorted(entry.items()))
        pprint(record)
        return entry, record

    def _preprocess_hyperparams(self, hyperparams: dict[str, Any]) -> tuple[Any, ...]:
        try:
            if isinstance(rate := hyperparams.get("baseline_learning_rate"), str):
                hyperparams["baseline_learning_rate"] = utils.SimpleLinearSchedule(rate.removeprefix("lin_"))
            if isinstance(criterion := hyperparams.get("criterion"), str) and "." in criterion:
                hyperparams["criterion"] = utils.get_class_by_name(criterion)
            return super()._preprocess_hyperparams(hyperparams)
        except (SyntaxError, NameError, AttributeError) as error:
            raise ValueError(
                f"A hyperparameter that Zoo runs as Python failed: {error}. "
                "Check policy_kwargs, normalize, and the names of wrappers, callbacks and a custom criterion."
            ) from error

    def setup_experiment(self) -> Any:
        is_new = not os.path.exists(self.save_path)
        try:
            return super().setup_experiment()
        except Exception:
            # Left behind, the folder would hide the last good run from enjoy.
            if is_new and self.algo in ALGORITHMS:
                shutil.rmtree(self.save_path, ignore_errors=True)
            raise


class _StoreSettings(utils.StoreDict):
    """Zoo's ``key:value`` flags, which also take a bare word such as ``criterion:evv``."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        settings: dict[str, Any] = {}
        for word in values:
            key, colon, text = word.partition(":")
            if not colon:
                parser.error(f"write {word!r} as key:value, such as n_episodes:4")
            settings[key] = _WORDS.get(text.lower(), text)
            # As Python, criterion:A2C would be SB3's algorithm.
            if text.lower() not in _WORDS and key != "criterion":
                with suppress(NameError, SyntaxError, AttributeError):
                    super().__call__(parser, namespace, [word])
                    settings |= getattr(namespace, self.dest)
        setattr(namespace, self.dest, settings)


@cache
def install() -> None:
    utils.ALGOS.update(ALGORITHMS)
    hyperparams_opt.HYPERPARAMS_SAMPLER.update(evpg=search_spaces.sample_evpg, reinforce=search_spaces.sample_reinforce)
    converters: dict[str, Any] = hyperparams_opt.HYPERPARAMS_CONVERTER
    converters.update(dict.fromkeys(ALGORITHMS, search_spaces.to_hyperparams))
    vars(importlib.import_module("rl_zoo3.train")).update(ExperimentManager=Manager, StoreDict=_StoreSettings)
    vars(exp_manager).update(
        EvalCallback=masking.MaskAwareEvalCallback, TrialEvalCallback=masking.MaskAwareTrialEvalCallback
    )
    enjoy = importlib.import_module("rl_zoo3.enjoy")
    vars(enjoy).update(StoreDict=_StoreSettings)
    masking.patch_enjoy(enjoy, ALGORITHMS)
