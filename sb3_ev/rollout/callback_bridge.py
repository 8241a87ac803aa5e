"""Shows callbacks the steps as SB3's own algorithms do, though some environments may rest."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import (
    BaseCallback,
    CallbackList,
    CheckpointCallback,
    ConvertCallback,
    EvalCallback,
    EventCallback,
    ProgressBarCallback,
)
from stable_baselines3.common.utils import obs_as_tensor

from sb3_ev.policies.episodes import Episodes, map_observations
from sb3_ev.policies.evaluation import evaluate
from sb3_ev.rollout.collector import EpisodeCollector, Step

_END_OF_EPISODE = ("episode", "terminal_observation", "is_success")


class CallbackLocals(dict[str, Any]):
    """A callback's ``locals``. What needs a pass through the networks is computed only when read."""

    _ON_DEMAND = ("obs_tensor", "values", "log_probs")

    def __missing__(self, key: str) -> Any:
        if key not in self:
            raise KeyError(key)
        return self["_bridge"].network_outputs()[key]

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or (key in self._ON_DEMAND and super().__contains__("_bridge"))

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401 (dict.get would skip __missing__)


def walk(callback: BaseCallback | None) -> Iterator[BaseCallback]:
    if callback is not None:
        yield callback
    if isinstance(callback, CallbackList):
        for child in callback.callbacks:
            yield from walk(child)
    elif isinstance(callback, EventCallback):
        yield from walk(callback.callback)


class RolloutCallback(BaseCallback):
    """A callback that our algorithms need not call at each step."""

    def _on_step(self) -> bool:
        return True


def _members(callback: BaseCallback) -> list[BaseCallback]:
    if type(callback) is CallbackList:
        return [member for child in callback.callbacks for member in _members(child)]
    return [callback]


def needs_steps(callback: BaseCallback) -> bool:
    return not all(map(_ignores_steps, _members(callback)))


def _ignores_steps(callback: BaseCallback) -> bool:
    if type(callback) is ConvertCallback:  # SB3's stand-in when the user gives none.
        return callback.callback is None
    return type(callback)._on_step is RolloutCallback._on_step


def _only_counts_steps(callback: BaseCallback) -> bool:
    """Whether this is a stock callback that takes each call for one step of every environment."""
    author = type(callback)._on_step.__module__.partition(".")[0]
    counters = EvalCallback | CheckpointCallback | ProgressBarCallback
    return isinstance(callback, counters) and author in ("stable_baselines3", "sb3_contrib", "rl_zoo3", "sb3_ev")


class _NoInfoYet(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        raise KeyError(
            f"{key}: this environment has not played yet, so it has no info. Skip those that "
            "locals['resting'] marks, or make n_episodes at least the number of environments."
        )


class CallbackBridge:
    """Widens each step to one row per environment. A resting one shows no reward, no end and its last info."""

    def __init__(self, model: Any, collector: EpisodeCollector, callback: BaseCallback) -> None:
        self.model, self.collector, self.callback = model, collector, callback
        self.n_envs = collector.env.num_envs
        self.step_readers = [member for member in _members(callback) if not _only_counts_steps(member)]
        self.n_calls = 0

    def __call__(self, step: Step) -> bool:
        self.step, model = step, self.model
        model.num_timesteps += len(step.indices)
        self.new_obs = map_observations(np.ndarray.copy, self.collector.stepper.observations)
        rewards = self._widen(np.array(step.rewards, dtype=float))
        dones = self._widen(np.array(step.dones))
        shown = {
            "_bridge": self,
            "n_steps": self.n_calls,
            "new_obs": self.new_obs,
            "actions": self._widen(step.actions),
            "clipped_actions": self._widen(step.clipped_actions),
            "rewards": rewards,
            "dones": dones,
            "infos": self._infos(),
            "resting": self._widen(np.zeros(len(step.indices), dtype=bool), fill=True),
        }
        if step.action_masks is not None:
            shown["action_masks"] = self._widen(step.action_masks, fill=True)
        self.callback.update_locals(shown)
        # The counters are called once per n_envs steps, so eval_freq and save_freq mean what they do in PPO.
        if model.num_timesteps % self.n_envs < len(step.indices):
            answers = [self.callback.on_step()]
        else:
            answers = [reader.on_step() for reader in self.step_readers]
        # As in SB3, the buffer gets the rewards as the callbacks left them.
        step.rewards[:] = (rewards if len(step.indices) == self.n_envs else rewards[step.indices]).tolist()
        model._last_obs, model._last_episode_starts = self.new_obs, dones
        self.n_calls += 1
        return all(answers)

    def _infos(self) -> list[dict[str, Any]]:
        # Environments may reuse an info's contents, but most infos hold one flag and nothing else.
        infos = [deepcopy(info) if len(info) > 1 else info.copy() for info in self.step.infos]
        if len(infos) == self.n_envs:
            return infos
        by_env = dict(zip(self.step.indices, infos, strict=True))
        return [by_env[index] if index in by_env else self._resting_info(index) for index in range(self.n_envs)]

    def _resting_info(self, index: int) -> dict[str, Any]:
        if index not in self.collector.last_infos:
            return _NoInfoYet()
        info = {key: value for key, value in self.collector.last_infos[index].items() if key not in _END_OF_EPISODE}
        return info | {"TimeLimit.truncated": False}

    def network_outputs(self) -> dict[str, Any]:
        step, device = self.step, self.model.device
        observations = deepcopy(self.new_obs)
        if isinstance(observations, dict):
            for key, rows in observations.items():
                rows[step.indices] = step.observations[key]
        else:
            observations[step.indices] = step.observations
        masks = None if step.action_masks is None else torch.as_tensor(self._widen(step.action_masks, fill=True))
        actions = torch.as_tensor(self._widen(step.actions), device=device)
        steps = Episodes(obs_as_tensor(observations, device), actions, [1] * self.n_envs, masks)
        with torch.no_grad():
            result = evaluate(self.model.policy, steps, self.collector.sampler.previous_memory)
        return {"obs_tensor": steps.observations, "values": result.values[:, None], "log_probs": result.log_probs}

    def _widen(self, rows: np.ndarray, fill: bool = False) -> np.ndarray:
        if len(rows) == self.n_envs:
            return rows
        wide = np.full((self.n_envs, *rows.shape[1:]), fill, dtype=rows.dtype)
        wide[self.step.indices] = rows
        return wide
