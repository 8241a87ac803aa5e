"""This module logs updates. They come many times a second, which is too often for a console."""

import math
import time

import torch
from stable_baselines3.common.logger import HumanOutputFormat, Logger
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm

from sb3_ev.support import checks

CONSOLE_SECONDS = 2.0
_ALL_FORMATS = ("stdout", "log", "json", "csv", "tensorboard")


def record_update(model: OnPolicyAlgorithm, metrics: dict[str, float]) -> None:
    log_std = getattr(model.policy, "log_std", None)
    if isinstance(log_std, torch.Tensor):
        metrics["train/std"] = log_std.exp().mean().item()
    for key, value in metrics.items():
        if math.isfinite(value):
            model.logger.record(key, value)
    model.logger.record("train/n_updates", model._n_updates, exclude="tensorboard")


class LogThrottle:
    def __init__(self, model: OnPolicyAlgorithm, log_interval: int | None) -> None:
        self.model = model
        self.interval = None if log_interval is None else checks.count("log_interval", log_interval)
        self._logged = 0
        self._next_print = 0.0

    def is_due(self, iteration: int) -> bool:
        return self.interval is not None and iteration % self.interval == 0

    def is_read(self, iteration: int) -> bool:
        """Say whether this update's metrics will go anywhere."""
        logger = self.model.logger
        return self.is_due(iteration) and (bool(logger.output_formats) or type(logger) is not Logger)

    def after_update(self, iteration: int, is_last: bool) -> None:
        if not self.is_due(iteration):
            return
        logger = self.model.logger
        writers = logger.output_formats
        if is_last or self.interval != 1 or time.monotonic() >= self._next_print:
            self._next_print = time.monotonic() + CONSOLE_SECONDS
        else:
            logger.output_formats = [
                each for each in writers if not isinstance(each, HumanOutputFormat) or each.own_file
            ]
        try:
            self._dump(iteration)
        finally:
            logger.output_formats = writers
        self._logged = iteration

    def finish(self, iteration: int) -> None:
        """Log the last update, if the interval passed over it."""
        if self.interval and self._logged < iteration:
            self._dump(iteration)

    def _dump(self, iteration: int) -> None:
        """PPO logs before it trains, so callbacks can read the last update's metrics. Here they stay, unwritten."""
        logger = self.model.logger
        kept = {key: value for key, value in logger.name_to_value.items() if key.startswith("train/")}
        self.model.dump_logs(iteration)
        logger.name_to_value.update(kept)
        logger.name_to_excluded.update(dict.fromkeys(kept, _ALL_FORMATS))
