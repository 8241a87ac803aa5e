"""EVAC is the actor-critic: GAE, a value net that takes Gauss-Newton steps, and a natural step."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.common.utils import explained_variance
from stable_baselines3.common.vec_env import VecEnv

from sb3_ev.algorithms.common import arguments, schedules
from sb3_ev.algorithms.common.actor_critic import ActorCritic
from sb3_ev.algorithms.common.novelty import is_stuck, steps_since_success, with_novelty
from sb3_ev.algorithms.common.recipe import RecipeValues
from sb3_ev.algorithms.common.schedules import Clock
from sb3_ev.algorithms.common.training_batch import TrainingBatch
from sb3_ev.algorithms.evac.description import DESCRIPTION
from sb3_ev.algorithms.evac.recent_steps import RecentSteps
from sb3_ev.algorithms.evac.recipe import EVACRecipe
from sb3_ev.algorithms.evac.restarts import Restarts, restart_warnings
from sb3_ev.algorithms.evac.update import EVACUpdate
from sb3_ev.baseline.advantages import nearer_credit, standardized
from sb3_ev.baseline.criteria import Criterion, resolve_criterion
from sb3_ev.baseline.group_baseline import GroupBaseline
from sb3_ev.optim.optimizers import rolled_back_on_error, trainable
from sb3_ev.optim.step_scale import StepScale
from sb3_ev.policies import initialization
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.spaces import std_within_range
from sb3_ev.rollout.envs.steppers import Info
from sb3_ev.rollout.storage.returns import terms_behind
from sb3_ev.rollout.storage.segments import Segments

#: Advantages need some steps to look ahead, however many environments play.
_LEAST_STEPS_PER_ENV = 8
#: Groups that have left a batch without siblings draw a warning after so many updates.
_GROUP_PATIENCE = 4
#: The value net's targets lose this share of the siblings' luck. The rest teaches it what all siblings have in common.
_LUCK_SHARE = 0.5


class EVAC(ActorCritic):
    """EVAC is an actor-critic with GAE, a natural-gradient step of a given size, and no learning rate.

    :param policy: ``"MlpPolicy"``, ``"CnnPolicy"``, ``"MultiInputPolicy"``, the name of a maskable or
        LSTM variant, or a policy class
    :param env: an environment, a VecEnv or a Gymnasium id
    :param n_steps: the steps of each environment per update. None chooses the batch's size, whatever the
        number of environments.
    :param gamma: the discount factor
    :param gae_lambda: GAE's trade of bias for variance, as in PPO
    :param target_kl: each step's size as a KL divergence: a number, or a function of the progress remaining
        (1 to 0). None lets it fall as the model learns.
    :param ent_coef: the weight of the entropy bonus, as in PPO, or a schedule. None lets it fade as the model learns.
    :param criterion: ``"a2c"`` fits the value net by least squares alone. ``"evs"``, ``"evv"``, ``"evm"``, or a
        function from an ``Estimate`` to a scalar, is added to that.
    :param vf_coef: the weight of least squares beside the criterion, each measured against its own size
    :param group_size: how many episodes start from the same seed, and serve as each other's baseline
    :param novelty: whether the policy seeks far-off states for as long as the task has shown no success. None does
        so only where every step pays the same.
    :param restarts: whether the policy starts again if its reward is flat in the first half of a long call to
        ``learn``. The best attempt is kept.
    :param recipe: changes single constants of the recipe, or turns a part off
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
    _recipe: EVACRecipe
    _unsaved = (*ActorCritic._unsaved, "_recent", "_attempts")
    #: The latest update held the std under this share of the actions' unit.
    _std_ceiling = 1.0

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        *misplaced: object,
        n_steps: int | None = None,
        gamma: float = 0.994,
        gae_lambda: float = 0.8,
        target_kl: float | Schedule | None = None,
        ent_coef: float | Schedule | None = None,
        criterion: str | Criterion = "a2c",
        vf_coef: float = 3.0,
        group_size: int = 1,
        novelty: bool | None = None,
        restarts: bool = False,
        recipe: RecipeValues | None = None,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "auto",
        _init_setup_model: bool = True,
        **unknown: object,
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
        self.group_size = group_size
        self.novelty = novelty
        self.restarts = restarts
        self._attempts: Restarts | None = None
        self._recent = RecentSteps()
        #: These are counted for each environment, and are None before the first success.
        self._steps_since_success: float | None = None
        self._warn_of_optimizer_arguments()
        if _init_setup_model:
            self._setup_new_model()

    def train(self) -> None:
        """Take one update from the steps in ``rollout_buffer``."""
        batch = self._batch_to_train_on()
        recipe = self._recipe
        n_steps = len(batch.advantages)
        clock = self._clock(n_steps)
        if not self._is_learning():
            self._finish_update(clock, {}, batch.segments.rows)
            return

        # 1. The advantages are GAE's, from the value net that played, less the luck that their siblings show.
        advantages, segments = self._without_siblings(batch)
        std = float(advantages.std())
        share = self.step_scale.budget_share(batch.segments.rewards, std, self._known_life(), recipe.std_memory)
        decay = self.gamma * self.gae_lambda
        if self.step_scale.was_rare:
            advantages = nearer_credit(advantages, segments.lengths, decay)
        weights = standardized(advantages, batch.values)
        explores = self._seeks_novelty(batch, clock)
        if explores:
            weights = with_novelty(weights, self._network, batch.segments, self._recent.segments, decay)
            share = 1.0

        update = EVACUpdate(
            self._network, self._roles, recipe, segments, self._recent.segments, self._batch_steps(), self._units
        )
        with (
            self._computing(n_steps, self.sampling_path),
            self._standardizing(segments.rows),
            rolled_back_on_error(self._roles.baseline),
        ):
            # 2. The value net takes Gauss-Newton steps on the batch and on recent steps.
            update.fit_values(resolve_criterion(self.criterion), self.vf_coef, self.gamma, self.reward_limit)

            # 3. The policy takes a natural step up the advantages and the bonuses.
            ent_coef = self._value_now("ent_coef", self._scheduled_ent_coef(clock))
            barrier = recipe.log_barrier * clock.decay(recipe.final_annealing) * (not self._came_trained)
            pull = recipe.bound_pull * (not self._came_trained)
            budget = self._kl_budget(clock, n_steps, share)
            with self._limiting_std(clock):
                metrics = update.step_policy(weights, ent_coef, barrier, pull, budget, self.step_scale.was_rare)
            self.input_units.follow(self._network, recipe.range_floor)

        # 4. The batch joins the recent steps. Values that their rewards rule out start again from zero.
        has_ends = len(segments.lengths) > self.n_envs or bool(batch.rollout.last_dones.any())
        self._recent = self._recent.after(recipe.replay_steps, segments, has_ends, self.n_envs)
        if self._recent.rule_out(batch.values, self.gamma):
            initialization.zero_value_head(self._network, set(trainable(self._roles.baseline)))
            self.step_scale.usual_std = 0.0

        metrics["train/target_kl"] = budget
        metrics["train/ent_coef"] = ent_coef
        metrics["train/exploring"] = float(explores)
        metrics["train/entropy"] = batch.entropy
        metrics["train/value_loss"] = float((batch.advantages**2).mean())
        metrics["train/explained_variance"] = explained_variance(batch.values, batch.values + batch.advantages)
        self._report_path("gradient_path", update.gradient_path)
        self._finish_update(clock, metrics, segments.rows)

    def _without_siblings(self, batch: TrainingBatch) -> tuple[np.ndarray, Segments]:
        """Return what the siblings leave of the advantages, and the segments with some of that luck off their rewards.

        The value net would otherwise spend itself on luck that is cancelled anyway.
        """
        segments = batch.segments
        if self._group_size_in_use() == 1:
            return batch.advantages, segments
        times, groups = batch.rollout.times_and_groups()
        advantages = torch.as_tensor(batch.advantages)
        left = self.siblings.subtraction(times, groups)(advantages).numpy()
        self.siblings.update(advantages, times, groups)
        self.logger.record("train/group_size", self.group_size)
        problem = self._starts and self._starts.obstacle
        if not self.siblings.squares.any() and self._n_updates >= _GROUP_PATIENCE and advantages.any():
            problem = "no batch holds two siblings. Raise n_steps, or leave it at None"
        if problem:
            self._warn([f"group_size={self.group_size} takes no noise out: {problem}. Or set group_size=1."])
        luck = terms_behind(batch.advantages - left, segments.lengths, self.gamma * self.gae_lambda)
        return left, replace(segments, rewards=segments.rewards - _LUCK_SHARE * luck)

    # Schedules

    def _batch_steps(self) -> int:
        return schedules.batch_steps(self._recipe, self._recipe.batch_growth, self._clock())

    def _scheduled_n_steps(self) -> int:
        n_steps = max(round(self._batch_steps() / self.n_envs), _LEAST_STEPS_PER_ENV)
        if self._group_size_in_use() == 1 or self._collector is None or self._starts is None:
            return n_steps
        steps_left = (self._last_step - self.num_timesteps) / self.n_envs
        return math.ceil(min(self._collector.steps_to_end_groups(n_steps, self._starts), max(steps_left, n_steps)))

    def _scheduled_ent_coef(self, clock: Clock) -> float:
        """A policy that came trained keeps the noise that it came with."""
        bonus = self._recipe.entropy_bonus * clock.decay(self._recipe.final_annealing)
        return 0.0 if self._came_trained else bonus / math.prod(self.action_space.shape or ())

    def _kl_budget(self, clock: Clock, n_steps: int, share: float) -> float:
        """Return the step's size, times the advantages' ``share``. Only a rare reward changes a given size."""
        recipe = self._recipe
        if self._holds_policy:
            return 0.0
        if self._is_given("target_kl"):
            return self._value_now("target_kl") * (share if self.step_scale.rare_std else 1)
        n_batches = n_steps / schedules.batch_steps(recipe, recipe.batch_growth, clock)
        budget = share * schedules.kl_budget(recipe, clock, self.action_space, n_batches)
        if self._came_trained and recipe.trusted_steps:  # The value net has yet to catch up with the policy.
            budget *= min(clock.steps / recipe.trusted_steps, 1) ** 2
        return budget

    @contextmanager
    def _limiting_std(self, clock: Clock) -> Iterator[None]:
        before = self._std_ceiling
        falls = not (self._is_given("ent_coef") or self._came_trained)
        self._std_ceiling = schedules.std_ceiling(self._recipe, self._recipe.ceiling_power * falls, clock)
        with std_within_range(self._network, self._std_ceiling, before, self._units):
            yield

    # Set-up

    def _check_settings(self) -> None:
        super()._check_settings()
        self.criterion = arguments.check_criterion(self.criterion)
        if self.group_size is None:
            raise TypeError("EVAC does not choose its groups. Give group_size a whole number, such as 4, or use EVPG.")

    def _setup_model(self) -> None:
        super()._setup_model()
        self.siblings = GroupBaseline()
        self.step_scale = StepScale()

    def _setup_warnings(self) -> list[str]:
        return [*super()._setup_warnings(), *(restart_warnings(self._network, self.env) if self.restarts else ())]

    def _sync_parameters(self, steps: Episodes | None = None) -> None:
        roles = self._roles
        super()._sync_parameters(steps)
        if self._roles is not roles:  # Another LSTM could not read the stored states.
            self._recent = RecentSteps()
            self._attempts = self._attempts and self._new_attempts()

    def _attach(self, env: VecEnv, fresh: bool) -> None:
        super()._attach(env, fresh)
        self._recent = RecentSteps()
        if self._attempts is not None:  # Rewards from here on may not compare with the earlier ones.
            self._follow_attempts(self._attempts.settle())
            self._attempts = self._new_attempts()

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "input_units", "flat_rewards", "reward_limit", "siblings", "step_scale"], []

    # Novelty and restarts

    def _seeks_novelty(self, batch: TrainingBatch, clock: Clock) -> bool:
        self._steps_since_success = steps_since_success(self._steps_since_success, batch.segments, self.n_envs)
        waited = math.inf if self._steps_since_success is None else self._steps_since_success
        if batch.was_edited or waited < self._recipe.novelty_patience:
            return False
        if self.novelty is None:
            return not self._came_trained and is_stuck(batch.segments.rewards, self.flat_rewards.is_flat, clock.done)
        return self.novelty

    @contextmanager
    def _learning_until(self, last_step: float) -> Iterator[None]:
        """However the call ends, the model is left with its best attempt."""
        self._attempts = self._new_attempts()
        try:
            with super()._learning_until(last_step):
                yield
        finally:
            self._sync_parameters()
            self._follow_attempts(self._attempts.settle())
            self._attempts = None

    def collect_rollouts(
        self, env: VecEnv, callback: BaseCallback, rollout_buffer: RolloutBuffer, n_rollout_steps: int | None = None
    ) -> bool:
        """Play one batch, from a new start if the policy's attempt has stalled."""
        if self._attempts is not None:
            may_restart = self.restarts and self._moves_policy()
            change = self._attempts.review(self.num_timesteps, self._network, self.get_vec_normalize_env(), may_restart)
            self._follow_attempts(change)
            self.logger.record("train/restarts", self._attempts.count)
        return super().collect_rollouts(env, callback, rollout_buffer, n_rollout_steps)

    def _end_episode(self, info: Info) -> None:
        super()._end_episode(info)
        if self._attempts is not None and self._search is None:
            self._attempts.add_episode(info)

    def _new_attempts(self) -> Restarts:
        return Restarts(self._recipe.attempt_steps, self.num_timesteps, self._total_timesteps, self._forget_actions)

    def _forget_actions(self) -> None:
        """Have the policy act as a new one does. Its hidden layers and its value net stay."""
        initialization.forget_actions(
            self._network, self._units, self._recipe.initial_std, self.policy_kwargs.get("log_std_init")
        )

    def _follow_attempts(self, change: str | None) -> None:
        if change is None:
            return
        # These describe another policy.
        self._recent = RecentSteps()
        self.step_scale.usual_std = 0.0
        if self.verbose >= 1:
            self.logger.info(change)
