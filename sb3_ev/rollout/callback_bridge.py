"""Shows callbacks the steps as SB3's own algorithms do, though some environments may rest."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from typing import Any, cast

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import (
    BaseCallback,
    CallbackList,
    CheckpointCallback,
    ConvertCallback,
    EvalCallback,
    EventCallback,
    ProgressBarCallback,
)
from stable_baselines3.common.vec_env import VecEnv

from sb3_ev.policies.episodes import Episodes, Observations, as_tensors, entries, map_observations
from sb3_ev.policies.evaluation import DeferredDistribution, distribution_attribute, evaluate
from sb3_ev.policies.kinds import is_from_sb3
from sb3_ev.rollout.collector import Collector, Step, StepListener
from sb3_ev.rollout.envs.masks import MASK_METHOD, read_masks
from sb3_ev.rollout.envs.steppers import Info
from sb3_ev.rollout.envs.wrapping import statistics_restorer
from sb3_ev.support.checks import NotFiniteError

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
    return type(callback) is ProgressBarCallback or type(callback)._on_step is RolloutCallback._on_step


def advance_progress_bars(callback: BaseCallback, n_steps: int) -> None:
    """Set SB3's bars to the steps of this ``learn`` call. Once a batch is enough, and far cheaper than each step."""
    for member in _members(callback):
        if type(member) is ProgressBarCallback:
            member.pbar.update(n_steps - member.pbar.n)


def show_distribution(callback: BaseCallback) -> None:
    """Again, after passes of our own have replaced it."""
    bridge = callback.locals.get("_bridge")
    if bridge is not None:
        bridge.show_distribution()


class _MaskedModel:
    """A model whose ``predict`` obeys the masks of the environment that it is being judged in."""

    def __init__(self, model: BaseAlgorithm, callback: EvalCallback) -> None:
        vars(self).update(_model=model, _callback=callback)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_model"), name)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._model, name, value)

    def predict(self, observation: Observations, *args: object, **kwargs: object) -> object:
        env: VecEnv = self._callback.eval_env
        if kwargs.get("action_masks") is None and kwargs.get("episode_start") is not None:  # evaluate_policy's call.
            kwargs["action_masks"] = read_masks(env, list(range(env.num_envs)))
        return self._model.predict(observation, *args, **kwargs)


def evaluate_with_masks(callback: BaseCallback) -> None:
    """SB3's ``EvalCallback`` knows no masks, and would play illegal actions and pick the best model by them."""
    for part in walk(callback):
        if isinstance(part, EvalCallback) and not hasattr(part, "use_masking") and part.eval_env.has_attr(MASK_METHOD):
            part.model = cast(BaseAlgorithm, _MaskedModel(part.model, part))


def _counts_calls(callback: BaseCallback) -> bool:
    """Whether it takes each call for one step of every environment."""
    return isinstance(callback, EvalCallback | CheckpointCallback | ProgressBarCallback)


class _RestingInfo(Info):
    """Holds no news, so nothing is counted twice. Indexing still finds what the environment last said."""

    def __init__(self, last: Info | None) -> None:
        super().__init__({"TimeLimit.truncated": False})
        self.last = last

    def __missing__(self, key: str) -> object:
        if self.last is None:
            raise KeyError(
                f"{key}: this environment has not played yet, so it has no info. Skip those that "
                "locals['resting'] marks, or make n_episodes at least the number of environments."
            )
        if key in _END_OF_EPISODE:
            raise KeyError(key)
        return self.last[key]


@contextmanager
def playing(model: BaseAlgorithm, collector: Collector, callback: BaseCallback) -> Iterator[StepListener | None]:
    """Keep a model's counts in step with a collector, and yield what shows its steps to the callback."""
    offset = model.num_timesteps - collector.n_steps
    restore_statistics = statistics_restorer(collector.env)
    is_broken = False
    try:
        yield CallbackBridge(model, collector, callback) if needs_steps(callback) else None
    except NotFiniteError:
        # The next batch starts from a reset, with the statistics that VecNormalize had before this one.
        is_broken = True
        restore_statistics()
        raise
    finally:
        collector.stepper.publish()
        model.num_timesteps = offset + collector.n_steps
        model._last_obs = None if is_broken else map_observations(np.array, collector.stepper.observations)
        model._last_episode_starts = np.logical_not(collector.mid_episode)


class CallbackBridge:
    """Widens each step to one row per environment. A resting one shows no reward, no end and no new info."""

    def __init__(self, model: BaseAlgorithm, collector: Collector, callback: BaseCallback) -> None:
        self.model = model
        self.collector = collector
        self.callback = callback
        self.n_envs = collector.env.num_envs
        self.members = [(member, _counts_calls(member)) for member in _members(callback)]
        self.n_calls = 0

    def __call__(self, step: Step) -> bool:
        self.step = step
        model = self.model
        model.num_timesteps += len(step.indices)
        self.new_obs = map_observations(np.array, self.collector.stepper.observations)
        rewards = self._widen(np.array(step.rewards, dtype=float))
        dones = self._widen(np.array(step.dones))
        infos = self._infos()
        shown = {
            "_bridge": self,
            "n_steps": self.n_calls,
            "new_obs": self.new_obs,
            "actions": self._widen(step.actions),
            "clipped_actions": self._widen(step.clipped_actions),
            "rewards": rewards,
            "dones": dones,
            "infos": infos,
            "resting": self._widen(np.zeros(len(step.indices), dtype=bool), fill=True),
        }
        if step.action_masks is not None:
            shown["action_masks"] = self._widen(step.action_masks, fill=True)
        self.callback.update_locals(shown)
        self.collector.stepper.fill_buffers()
        self.show_distribution()
        goes_on = self._call_callbacks()
        # As in SB3, the play goes on with the rewards, infos and observations as the callbacks left them.
        step.rewards[:] = (rewards if len(step.indices) == self.n_envs else rewards[step.indices]).tolist()
        step.infos[:] = [infos[index] for index in step.indices]
        self.collector.stepper.observations = map_observations(np.array, self.new_obs)
        model._last_obs = self.new_obs
        model._last_episode_starts = dones
        self.n_calls += 1
        return goes_on

    def _call_callbacks(self) -> bool:
        """Those that count calls get one at each multiple of n_envs steps, as in PPO."""
        model = self.model
        n_stepped = len(self.step.indices)
        excess = model.num_timesteps % self.n_envs if self.collector.rests else 0
        if not excess:
            return bool(self.callback.on_step())
        answers = []
        for member, counts_calls in self.members:
            if not counts_calls:
                answers.append(member.on_step())
            elif excess < n_stepped:
                model.num_timesteps -= excess
                try:
                    answers.append(member.on_step())
                finally:
                    model.num_timesteps += excess
        return all(answers)

    def _infos(self) -> list[Info]:
        infos = list(map(_snapshot, self.step.infos)) if self.collector.stepper.lends_infos else self.step.infos
        if len(infos) == self.n_envs:
            return infos
        by_env = dict(zip(self.step.indices, infos, strict=True))
        last = self.collector.last_infos
        return [by_env[index] if index in by_env else _RestingInfo(last.get(index)) for index in range(self.n_envs)]

    def show_distribution(self) -> None:
        """In PPO, ``action_dist`` holds the distribution that was played, with a row for each environment."""
        policy = self.collector.sampler.policy
        holder = getattr(policy, "action_dist", None)
        if is_from_sb3(type(holder)):
            name = distribution_attribute(policy)
            setattr(holder, name, DeferredDistribution(lambda: self.network_outputs() and getattr(holder, name)))

    def network_outputs(self) -> dict[str, object]:
        step = self.step
        device = self.model.device
        observations = deepcopy(self.new_obs)
        for rows, played in zip(entries(observations), entries(step.observations), strict=True):
            rows[step.indices] = played
        masks = None if step.action_masks is None else torch.as_tensor(self._widen(step.action_masks, True)).to(device)
        actions = torch.as_tensor(self._widen(step.actions), device=device)
        lstm_states = self.collector.sampler.previous_lstm_states
        steps = Episodes(as_tensors(observations, device), actions, [1] * self.n_envs, masks, lstm_states)
        with torch.no_grad():
            result = evaluate(self.collector.sampler.policy, steps)
        return {"obs_tensor": steps.observations, "values": result.values[:, None], "log_probs": result.log_probs}

    def _widen(self, rows: np.ndarray, fill: bool = False) -> np.ndarray:
        if len(rows) == self.n_envs:
            return rows
        wide = np.full((self.n_envs, *rows.shape[1:]), fill, dtype=rows.dtype)
        wide[self.step.indices] = rows
        return wide


def _snapshot(info: Info) -> Info:
    """A copy that the environment's next step cannot change, as far as its contents can be copied."""
    if len(info) > 1:  # Most infos hold one flag and nothing else.
        with suppress(Exception):
            return deepcopy(info)
    return info.copy()
