"""What algorithms share whose batch is a number of steps, and whose policy takes a natural step."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import DictRolloutBuffer, RolloutBuffer

from sb3_ev.algorithms.common import arguments, diagnostics
from sb3_ev.algorithms.common.base import PPO_LEARNING_RATE, Algorithm
from sb3_ev.algorithms.common.recipe import Recipe
from sb3_ev.algorithms.common.reward_limit import reward_limit
from sb3_ev.algorithms.common.training_batch import TrainingBatch
from sb3_ev.optim.optimizers import owned
from sb3_ev.policies import initialization
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import gather_statistics
from sb3_ev.policies.initialization import ActionScalingRecipe
from sb3_ev.policies.input_units import InputUnits, InputUnitsRecipe
from sb3_ev.policies.starting_weights import Edits, weight_sizes
from sb3_ev.rollout.collector import StepListener
from sb3_ev.rollout.step_collector import Played, StepCollector
from sb3_ev.rollout.storage.rollout import Rollout
from sb3_ev.support import checks

_ONE_STEP = "A batch of one step has nothing to compare its advantage with. Raise n_steps, or use more environments."


class ActorCriticRecipe(Recipe, ActionScalingRecipe, InputUnitsRecipe):
    """What this life cycle reads from a recipe."""

    scale_observations: bool
    reward_limit: float
    zero_value_head: bool = True


class ActorCritic(Algorithm[StepCollector, RolloutBuffer]):
    """Fills SB3's own buffer as PPO does, and uses no optimizer."""

    _foreign_arguments = arguments.FOREIGN_TO_STEPS
    _collector_class = StepCollector
    _recipe: ActorCriticRecipe
    _batch: TrainingBatch | None = None
    #: Of the weights as they were made, until the first layers have been fitted to their inputs.
    _made_sizes: dict[str, float] | None = None
    _reward_records: Sequence[float] = ()
    #: The steps of a batch that a callback has stopped. The next batch begins with them, also after a save.
    _unfinished: Played | None = None
    #: Whether anything reads the buffer's advantages.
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
        spaces_and_device = self.observation_space, self.action_space, self.device
        self.rollout_buffer = buffer_class(self.n_steps, *spaces_and_device, n_envs=self.n_envs)
        self._mirrored = {name: getattr(self.rollout_buffer, name) for name in ("gamma", "gae_lambda")}
        self.input_units = InputUnits()
        initialization.scale_to_actions(self._network, self._recipe, "log_std_init" not in self.policy_kwargs)
        if self._recipe.zero_value_head:
            initialization.zero_value_head(self._network, set(self._roles.baseline))

    def _setup_new_model(self) -> None:
        super()._setup_new_model()
        self._made_sizes = weight_sizes(self._network)

    def _edits(self) -> Edits:
        return Edits.since(self._made_sizes, self._network, self._roles) if self._made_sizes else Edits(False, ())

    def _standardize_inputs(self, steps: Episodes) -> None:
        """Once, in a new model."""
        if self._made_sizes is not None and self._recipe.scale_observations:
            untouched = self._edits().untouched
            gather_statistics(self._network, steps)  # A normalizer of the user's own comes before the layers.
            self.input_units.standardize(self._network, steps, self._recipe, untouched)
        self._made_sizes = None

    def _setup_warnings(self) -> list[str]:
        assigned = {name for name in ("clip_range", "n_epochs", "batch_size", "max_grad_norm") if vars(self).get(name)}
        if self.learning_rate or self.lr_schedule(1.0) != PPO_LEARNING_RATE or self._optimizer_rate_changed():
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
        rollout = collector.collect(self._network, buffer, n_steps, on_step, self._end_episode, unfinished)
        if rollout is None:
            self._unfinished = collector.played
            return False
        self._limit_rewards(rollout)
        with self._computing(n_steps * self.n_envs, collector.sampler.path), self.input_units.watching(self._network):
            self._batch = TrainingBatch(self._network, rollout, self.gamma, self.gae_lambda, self._needs_advantages)
        return True

    def _limit_rewards(self, rollout: Rollout) -> None:
        limit, self._reward_records = reward_limit(rollout.rewards, self._reward_records, self._recipe.reward_limit)
        if np.abs(rollout.rewards).max() > limit:
            rollout.rewards = rollout.rewards.clip(-limit, limit)
            message = (
                f"A reward was over {self._recipe.reward_limit:g} times the usual size, and counts as only that much. "
                "If it is a fault, check the environment. If it is a prize, it counts in full from its second time on."
            )
            self._warn([message])

    def _mirror_settings(self, buffer: RolloutBuffer) -> None:
        """Only the model's gamma and lambda are read. PPO's users change them in its buffer, so that is passed on."""
        for name, known in self._mirrored.items():
            if buffer is self.rollout_buffer and getattr(buffer, name) != known:
                setattr(self, name, checks.number(name, getattr(buffer, name), most=1))
            self._mirrored[name] = vars(buffer)[name] = getattr(self, name)

    def _locals_at_rollout_end(self) -> dict[str, object]:
        assert self._batch is not None
        values = torch.as_tensor(self._batch.last_values[:, None], device=self.device)
        return {"values": values, "dones": self._last_episode_starts, "new_obs": self._last_obs}

    def _batch_to_train_on(self) -> TrainingBatch:
        """As the callbacks left it."""
        if self._batch is None:
            raise ValueError("There is no whole batch to train on. Call learn, or collect_rollouts first.")
        self._check_settings()
        self._sync_parameters(self._batch.segments.rows)
        self._batch.take_in_edits()
        return self._batch

    def _finish_update(self, metrics: dict[str, float], steps: Episodes, rewards: np.ndarray) -> None:
        if "log_std_init" not in self.policy_kwargs and self._recipe.scale_actions:
            self._warn(diagnostics.unused_range_warnings(self.action_space, steps.actions, self._steps_learned))
        super()._finish_update(metrics, steps, rewards)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_batch", "_mirrored", "_needs_advantages"]
