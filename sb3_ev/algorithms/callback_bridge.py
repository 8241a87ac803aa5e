"""Shows callbacks the steps as SB3's own algorithms do, though some environments may rest."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import (
    BaseCallback,
    CallbackList,
    ConvertCallback,
    EventCallback,
    ProgressBarCallback,
)
from stable_baselines3.common.utils import obs_as_tensor

from sb3_ev.policies import Episodes, evaluate, map_observations
from sb3_ev.rollout.collector import EpisodeCollector, Step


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


def needs_steps(callback: BaseCallback) -> bool:
    if type(callback) is CallbackList:
        return any(map(needs_steps, callback.callbacks))
    if type(callback) is ConvertCallback:  # SB3's stand-in when the user gives none.
        return callback.callback is not None
    return not isinstance(callback, RolloutCallback) or type(callback)._on_step is not RolloutCallback._on_step


class CallbackBridge:
    """Widens each step to one row per environment. A resting one shows no reward and no end."""

    def __init__(self, model: Any, collector: EpisodeCollector, callback: BaseCallback) -> None:
        self.model, self.collector, self.callback = model, collector, callback
        self.n_envs = collector.env.num_envs
        self.bars = [part for part in walk(callback) if isinstance(part, ProgressBarCallback)]
        self.n_calls = 0

    def __call__(self, step: Step) -> bool:
        self.step, model = step, self.model
        n_resting = self.n_envs - len(step.indices)
        model.num_timesteps += len(step.indices)
        # Environments may reuse an info's contents, but most infos hold one flag and nothing else.
        infos = [deepcopy(info) if len(info) > 1 else info.copy() for info in step.infos]
        if n_resting:
            by_env = dict(zip(step.indices, infos, strict=True))
            infos = [by_env.get(index, {}) for index in range(self.n_envs)]
            for bar in self.bars:
                bar.pbar.n -= n_resting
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
            "infos": infos,
        }
        if step.action_masks is not None:
            shown["action_masks"] = self._widen(step.action_masks, fill=True)
        self.callback.update_locals(shown)
        keep_going = self.callback.on_step()
        # As in SB3, the buffer gets the rewards as the callbacks left them.
        step.rewards[:] = (rewards[step.indices] if n_resting else rewards).tolist()
        model._last_obs, model._last_episode_starts = self.new_obs, dones
        self.n_calls += 1
        return bool(keep_going)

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
