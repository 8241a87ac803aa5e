"""The empirical-variance actor-critic."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.buffers import DictRolloutBuffer, RolloutBuffer
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.common.utils import explained_variance
from stable_baselines3.common.vec_env import VecEnv

from sb3_ev.algorithms.common import arguments, schedules
from sb3_ev.algorithms.common.base import PPO_LEARNING_RATE, Algorithm
from sb3_ev.algorithms.common.recipe import RecipeValues
from sb3_ev.algorithms.common.step_batch import Assessment
from sb3_ev.algorithms.evac import novelty
from sb3_ev.algorithms.evac.description import DESCRIPTION
from sb3_ev.algorithms.evac.recipe import EVACRecipe
from sb3_ev.algorithms.evac.restarts import Restarts, pays_for_living
from sb3_ev.algorithms.evac.update import Update, recent_steps
from sb3_ev.baseline.criteria import Criterion, resolve_criterion
from sb3_ev.optim.optimizers import owned
from sb3_ev.policies import initialization
from sb3_ev.rollout.collector import StepListener
from sb3_ev.rollout.step_collector import StepCollector
from sb3_ev.rollout.storage.segments import Segments
from sb3_ev.support import checks


class EVAC(Algorithm):
    """Empirical-variance actor-critic: GAE, a natural-gradient step of a given size, and no learning rate.

    :param policy: ``"MlpPolicy"``, ``"CnnPolicy"``, ``"MultiInputPolicy"``, the name of a maskable or
        LSTM variant, or a policy class
    :param env: an environment, a VecEnv or a Gymnasium id
    :param n_steps: the steps of each environment per update. None chooses the batch's size, whatever the
        number of environments.
    :param gamma: the discount factor
    :param gae_lambda: GAE's trade of bias for variance, as in PPO
    :param target_kl: each step's size as a KL divergence: a number, or a function of the progress remaining
        (1 to 0). None lets it fall as the model learns.
    :param ent_coef: the weight of the entropy bonus, as in PPO. None lets it fade as the model learns.
    :param criterion: what the value net is fitted to beside least squares: ``"evs"``, ``"evv"``, ``"evm"``, or a
        function from an ``Estimate`` to a scalar. ``"a2c"`` leaves least squares alone.
    :param vf_coef: the weight of least squares beside the criterion, each measured against its own size
    :param restarts: whether the policy starts again if its reward is flat in the first half of a long call to
        ``learn``. The best attempt is kept. None does so only while it dies early in a task that pays for living.
    :param stats_window_size: the episodes that ``rollout/`` metrics average over
    :param tensorboard_log: the folder for TensorBoard's logs
    :param policy_kwargs: arguments for the policy
    :param verbose: 0 prints nothing, 1 prints logs
    :param seed: the seed of every random generator
    :param device: where the networks run
    """

    _algorithm = "EVAC"
    _description = DESCRIPTION
    _recipe_class = EVACRecipe
    _collector_class = StepCollector

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        *misplaced: Any,
        n_steps: int | None = None,
        gamma: float = 0.995,
        gae_lambda: float = 0.9,
        target_kl: float | Schedule | None = None,
        ent_coef: float | None = None,
        criterion: str | Criterion = "evs",
        vf_coef: float = 3.0,
        restarts: bool | None = None,
        recipe: RecipeValues | None = None,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "auto",
        _init_setup_model: bool = True,
        **unknown: Any,
    ) -> None:
        super().__init__(
            policy,
            env,
            # PPO's third argument is its learning rate.
            {"learning_rate": misplaced[0], **unknown} if misplaced else unknown,
            n_steps=n_steps,
            gamma=gamma,
            gae_lambda=gae_lambda,
            ent_coef=ent_coef,
            vf_coef=vf_coef,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            policy_kwargs=policy_kwargs,
            verbose=verbose,
            seed=seed,
            device=device,
        )
        self.target_kl = target_kl
        self.recipe = recipe
        self.criterion = criterion
        self.restarts = restarts
        self._is_paid_to_live = False
        self._attempts: Restarts | None = None
        #: Of the weights as they were made, until the first update.
        self._fingerprint: float | None = None
        self._lowest_reward, self._highest_reward = math.inf, -math.inf
        self._assessment: Assessment | None = None
        self._replay: Segments | None = None
        if {"optimizer_class", "optimizer_kwargs"} & self.policy_kwargs.keys():
            warnings.warn("EVAC uses no optimizer, so policy_kwargs' has no effect. Use target_kl.", stacklevel=2)
        if _init_setup_model:
            self._setup_model()
            self._fingerprint = initialization.fingerprint(self.policy)

    def _check_settings(self) -> None:
        super()._check_settings()
        self.criterion = arguments.check_criterion(self.criterion)

    def _setup_model(self) -> None:
        super()._setup_model()
        buffer_class: Any = DictRolloutBuffer if isinstance(self.observation_space, spaces.Dict) else RolloutBuffer
        spaces_and_device = self.observation_space, self.action_space, self.device
        self.rollout_buffer = buffer_class(self._next_n_steps(), *spaces_and_device, n_envs=self.n_envs)
        initialization.scale_to_actions(self.policy, with_noise="log_std_init" not in self.policy_kwargs)
        initialization.zero_value_head(self.policy, set(self._roles.baseline))
        self._buffer_settings = {"gamma": self.rollout_buffer.gamma, "gae_lambda": self.rollout_buffer.gae_lambda}

    def _sync_parameters(self) -> None:
        roles = self._roles
        super()._sync_parameters()
        if self._roles is not roles:  # Another LSTM could not read the stored states.
            self._replay = None
            self._attempts = self._attempts and self._new_attempts()

    def _setup_warnings(self) -> list[str]:
        assigned = {name for name in ("clip_range", "n_epochs", "batch_size", "max_grad_norm") if vars(self).get(name)}
        if {self.learning_rate, self.lr_schedule(1.0)} - {PPO_LEARNING_RATE, 0}:
            assigned.add("learning_rate")
        messages = [f"EVAC has no {name}, so assigning it has no effect. Set target_kl instead." for name in assigned]
        if set(owned(self._network.optimizer)) < {p for p in self._network.parameters() if p.requires_grad}:
            messages.append(
                "EVAC uses no optimizer, and trains every parameter. Freeze any with requires_grad_(False)."
            )
        if self.restarts and not initialization.can_forget_actions(self._network):
            messages.append("restarts=True has no effect: it needs a policy whose action_net is a trained nn.Linear.")
        return messages

    def _next_n_steps(self) -> int:
        return self.n_steps or schedules.steps_per_environment(self._steps_learned, self.n_envs)

    def _attach(self, env: VecEnv, fresh: bool) -> None:
        super()._attach(env, fresh)
        self._replay = None
        if self._attempts is not None:  # Rewards from here on may not compare with the earlier ones.
            self._follow_attempts(self._attempts.settle())
            self._attempts = self._new_attempts()

    def _end_episode(self, info: dict[str, Any]) -> None:
        super()._end_episode(info)
        if self._attempts is not None:
            self._attempts.add_episode(info)

    def _collect(self, collector: Any, buffer: Any, n_rollout_steps: int | None, on_step: StepListener | None) -> bool:
        n_steps = checks.count("n_rollout_steps", n_rollout_steps or self._next_n_steps())
        if n_steps * collector.env.num_envs < 2:
            raise ValueError("A batch of one step has nothing to compare its advantage with. Raise n_steps.")
        # PPO reads these from its buffer, so that is where its users change them.
        for name, known in self._buffer_settings.items():
            if buffer is self.rollout_buffer and getattr(buffer, name) != known:
                setattr(self, name, checks.number(name, getattr(buffer, name), most=1))
            self._buffer_settings[name] = vars(buffer)[name] = getattr(self, name)
        self._assessment = None
        if not collector.collect(self._network, buffer, n_steps, on_step, self._end_episode):
            return False
        with self._computing(n_steps * self.n_envs, collector.sampler.path):
            self._assessment = Assessment(self._network, buffer, collector.rollout)
        return True

    def _locals_at_rollout_end(self) -> dict[str, Any]:
        assert self._assessment is not None
        values = torch.as_tensor(self._assessment.last_values[:, None], device=self.device)
        return {"values": values, "dones": self._last_episode_starts, "new_obs": self._last_obs}

    def train(self) -> None:
        """One update from the steps in ``rollout_buffer``."""
        if self._assessment is None:
            raise ValueError("There is no whole batch to train on. Call learn, or collect_rollouts first.")
        self._check_settings()
        self._sync_parameters()
        segments, advantages, values, was_edited = self._assessment.lesson()
        n_steps, entropy = len(advantages), self._assessment.entropy
        self._lowest_reward = min(self._lowest_reward, float(segments.rewards.min()))
        self._highest_reward = max(self._highest_reward, float(segments.rewards.max()))
        if not self._steps_learned:
            self._is_paid_to_live = pays_for_living(segments.rewards)
        recent = recent_steps(segments, self._replay)
        explores = not was_edited and novelty.is_stuck(
            recent, self._lowest_reward, self._highest_reward, self._steps_learned
        )
        progress = self._progress(n_steps)
        bonus = schedules.entropy_bonus(progress, self.action_space, entropy)
        update = Update(
            self._network,
            self._roles,
            segments,
            self._replay,
            resolve_criterion(self.criterion),
            self.vf_coef,
            self.gamma,
            self.gae_lambda,
            bonus if self.ent_coef is None else self.ent_coef,
            schedules.barrier(progress) if self.ent_coef is None else 0.0,
            self._kl_budget(n_steps, 0.0 if explores else float(advantages.std())),
        )
        with self._computing(n_steps, self.sampling_path):
            # Weights that a user has loaded or trained mean something as they are.
            if self._fingerprint and math.isclose(
                self._fingerprint, initialization.fingerprint(self.policy), rel_tol=1e-12
            ):
                initialization.scale_to_observations(self._network, segments.rows, set(self._roles.baseline))
            self._fingerprint = None
            metrics = update.apply(advantages, values, explores)
        self._replay = update.next_replay()
        metrics["train/entropy"] = entropy
        metrics["train/value_loss"] = float((advantages**2).mean())
        metrics["train/explained_variance"] = explained_variance(values, values + advantages)
        if self._attempts is not None:
            self._follow_attempts(self._attempts.review(self))
            metrics["train/restarts"] = self._attempts.count
        self._finish_update(metrics, n_steps)

    @contextmanager
    def _learning(self) -> Iterator[None]:
        """However the call ends, the model is left with its best attempt."""
        self._attempts = self._new_attempts()
        try:
            yield
        finally:
            self._sync_parameters()
            self._follow_attempts(self._attempts.settle())
            self._attempts = None

    def _new_attempts(self) -> Restarts:
        return Restarts(self.num_timesteps, self._total_timesteps)

    def _follow_attempts(self, change: str | None) -> None:
        if change is None:
            return
        self._replay = self._usual_spread = None  # They describe another policy.
        if self.verbose >= 1:
            self.logger.info(change)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_assessment", "_replay", "_buffer_settings", "_attempts"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy"], []
