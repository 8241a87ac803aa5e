"""EVAC and EVQ both play batches of a number of steps, as PPO does, and take a natural step on each."""

import math
import warnings

import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import DictRolloutBuffer, RolloutBuffer

from sb3_ev.algorithms.common import arguments
from sb3_ev.algorithms.common.base import PPO_LEARNING_RATE
from sb3_ev.algorithms.common.reward_limit import RewardLimit
from sb3_ev.algorithms.common.starting import StartingAlgorithm
from sb3_ev.algorithms.common.training_batch import TrainingBatch
from sb3_ev.optim.optimizers import owned
from sb3_ev.policies import initialization
from sb3_ev.rollout.collector import StepListener
from sb3_ev.rollout.step_collector import Played, StepCollector
from sb3_ev.support import checks

_ONE_STEP = "A batch of one step has nothing to compare its advantage with. Raise n_steps, or use more environments."


class ActorCritic(StartingAlgorithm[StepCollector, RolloutBuffer]):
    """An actor-critic fills SB3's own buffer, and uses no optimizer."""

    _unsaved = (*StartingAlgorithm._unsaved, "_batch", "_mirrored", "_needs_advantages")
    _foreign_arguments = arguments.FOREIGN_TO_STEPS
    _collector_class = StepCollector
    _batch: TrainingBatch | None = None
    #: The next batch begins with these steps of one that a callback has stopped, also after a save.
    _unfinished: Played | None = None
    #: This says whether anything reads the buffer's advantages.
    _needs_advantages = True

    def _warn_of_optimizer_arguments(self) -> None:
        if {"optimizer_class", "optimizer_kwargs"} & self.policy_kwargs.keys():
            message = f"{self._algorithm} uses no optimizer, so policy_kwargs' has no effect. Use target_kl."
            warnings.warn(message, stacklevel=3)

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.env is not None and vars(self)["n_steps"] == self.n_envs == 1:
            raise ValueError(_ONE_STEP)

    def _setup_model(self) -> None:
        # The policy's optimizer gets PPO's rate, for code of the user's own. The model has none to report.
        self.learning_rate = self.learning_rate or PPO_LEARNING_RATE
        super()._setup_model()
        self.learning_rate = 0.0 if self.learning_rate == PPO_LEARNING_RATE else self.learning_rate
        is_dict = isinstance(self.observation_space, spaces.Dict)
        buffer_class: type[RolloutBuffer] = DictRolloutBuffer if is_dict else RolloutBuffer
        self.rollout_buffer = buffer_class(
            self.n_steps, self.observation_space, self.action_space, self.device, n_envs=self.n_envs
        )
        self._mirrored = {name: getattr(self.rollout_buffer, name) for name in ("gamma", "gae_lambda")}
        self.reward_limit = RewardLimit()
        initialization.zero_value_head(self._network, set(self._roles.baseline))

    def _setup_warnings(self) -> list[str]:
        assigned = {name for name in ("clip_range", "n_epochs", "batch_size", "max_grad_norm") if vars(self).get(name)}
        if self.learning_rate or self.lr_schedule(1.0) not in (0, PPO_LEARNING_RATE) or self._optimizer_rate_changed():
            assigned.add("learning_rate")
        own = self._algorithm
        messages = [f"{own} has no {name}, so assigning it has no effect. Set target_kl instead." for name in assigned]
        if set(owned(self._network.optimizer)) < {p for p in self._network.parameters() if p.requires_grad}:
            messages.append(
                f"{own} uses no optimizer, and trains every parameter. Freeze any with requires_grad_(False)."
            )
        return messages

    def _optimizer_rate_changed(self) -> bool:
        optimizer = self._network.optimizer
        return any(group["lr"] != optimizer.defaults["lr"] for group in optimizer.param_groups)

    def _collect(
        self, collector: StepCollector, buffer: RolloutBuffer, n_rollout_steps: int | None, on_step: StepListener | None
    ) -> bool:
        n_steps = checks.count("n_rollout_steps", n_rollout_steps or self.n_steps)
        if n_steps * collector.env.num_envs < 2:
            raise ValueError(_ONE_STEP)
        self._mirror_settings(buffer)
        self._batch = None
        unfinished = vars(self).pop("_unfinished", None)
        starts = self._starts_for(collector.env)
        starts.regroup(self._group_size_in_use())
        with starts.active(in_turn=True):
            rollout = collector.collect(self._network, buffer, n_steps, starts, on_step, self._end_episode, unfinished)
        if rollout is None:
            self._unfinished = collector.played
            return False
        with self._computing(n_steps * self.n_envs, collector.sampler.path), self.input_units.watching(self._network):
            with_gae = self._needs_advantages or self._last_step == math.inf  # Outside learn, anyone may look.
            self._batch = TrainingBatch(self._network, rollout, self.gamma, self.gae_lambda, with_gae)
        return True

    def _mirror_settings(self, buffer: RolloutBuffer) -> None:
        """Only the model's gamma and lambda are read. PPO's users change them in its buffer, so that is passed on."""
        for name, known in self._mirrored.items():
            if buffer is self.rollout_buffer and getattr(buffer, name) != known:
                setattr(self, name, checks.number(name, getattr(buffer, name), most=1))
            self._mirrored[name] = getattr(self, name)
            setattr(buffer, name, self._mirrored[name])

    def _locals_at_rollout_end(self) -> dict[str, object]:
        assert self._batch is not None
        values = torch.as_tensor(self._batch.last_values[:, None], device=self.device)
        return {"values": values, "dones": self._last_episode_starts, "new_obs": self._last_obs}

    def _batch_to_train_on(self) -> TrainingBatch:
        """Return the batch as the callbacks left it, and take note of its rewards."""
        if self._batch is None:
            raise ValueError("There is no whole batch to train on. Call learn, or collect_rollouts first.")
        self._check_settings()
        self._sync_parameters(self._batch.segments.rows)
        self._batch.take_in_edits()
        self.flat_rewards.add(self._batch.segments.rewards, self.ep_info_buffer or ())
        self.reward_limit.add(self._batch.segments.rewards)
        return self._batch
