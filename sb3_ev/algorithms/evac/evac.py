"""The empirical-variance actor-critic."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.common.utils import explained_variance
from stable_baselines3.common.vec_env import VecEnv

from sb3_ev.algorithms.common import arguments
from sb3_ev.algorithms.common.actor_critic import ActorCritic
from sb3_ev.algorithms.common.base import KL_SCHEDULE
from sb3_ev.algorithms.common.recipe import RecipeValues
from sb3_ev.algorithms.common.schedules import Progress, advantage_std_ratio, batch_steps
from sb3_ev.algorithms.evac import schedules
from sb3_ev.algorithms.evac.description import DESCRIPTION
from sb3_ev.algorithms.evac.novelty import shows_success, with_novelty
from sb3_ev.algorithms.evac.recent_steps import RecentSteps
from sb3_ev.algorithms.evac.recipe import EVACRecipe
from sb3_ev.algorithms.evac.restarts import Restarts
from sb3_ev.algorithms.evac.update import Bonuses, Estimates, EVACUpdate
from sb3_ev.baseline.advantages import standardized
from sb3_ev.baseline.criteria import Criterion, resolve_criterion
from sb3_ev.optim.optimizers import rolled_back_on_error, trainable
from sb3_ev.policies import initialization
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.noise import std_within_range
from sb3_ev.policies.starting_weights import Edits, weight_sizes
from sb3_ev.rollout.envs.steppers import Info
from sb3_ev.rollout.envs.wrapping import has_monitor
from sb3_ev.rollout.storage.segments import Segments


class EVAC(ActorCritic):
    """An actor-critic with GAE, a natural-gradient step of a given size, and no learning rate.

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
    :param novelty: whether the policy seeks far-off states for as long as the task has shown no success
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
    #: That of the latest update, as a share of half the action range.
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
        novelty: bool = False,
        restarts: bool | None = False,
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
        self.novelty = novelty
        self.restarts = restarts
        self._attempts: Restarts | None = None
        self._recent = RecentSteps()
        #: Whether the policy had learned elsewhere before this model's first update.
        self._came_trained = False
        #: Those of each environment. None before the first success.
        self._steps_since_success: float | None = None
        self._warn_of_optimizer_arguments()
        if _init_setup_model:
            self._setup_new_model()

    def _check_settings(self) -> None:
        super()._check_settings()
        self.criterion = arguments.check_criterion(self.criterion)

    def _migrate(self) -> None:
        super()._migrate()
        for name in ("_is_paid_to_live", "_lowest_reward", "_highest_reward"):
            vars(self).pop(name, None)

    def _edits(self) -> Edits:
        # An untrained model of format 2 has one sum in place of a size for each parameter.
        if total := vars(self).pop("_fingerprint", None):
            sizes = weight_sizes(self._network)
            self._made_sizes = sizes if math.isclose(total, sum(sizes.values()), rel_tol=1e-12) else None
        return super()._edits()

    def _sync_parameters(self, steps: Episodes | None = None) -> None:
        roles = self._roles
        super()._sync_parameters(steps)
        if self._roles is not roles:  # Another LSTM could not read the stored states.
            self._recent = RecentSteps()
            self._attempts = self._attempts and self._new_attempts()

    def _setup_warnings(self) -> list[str]:
        messages = super()._setup_warnings()
        if self.restarts and not initialization.can_forget_actions(self._network):
            messages.append("restarts=True has no effect: it needs a policy whose action_net is a trained nn.Linear.")
        if self.restarts and self.env is not None and not has_monitor(self.env):
            messages.append("restarts=True has no effect without the episodes' rewards. Add a Monitor or VecMonitor.")
        return messages

    def _replaced_schedules(self) -> dict[str, str]:
        return {"target_kl": KL_SCHEDULE, "ent_coef": "the recipe's falling bonus"}

    def _scheduled_n_steps(self) -> int:
        n_steps = batch_steps(self._recipe, self._steps_learned)
        return max(round(n_steps / self.n_envs), self._recipe.least_steps_per_env)

    def _scheduled_ent_coef(self) -> float:
        return self._entropy_bonus(self._progress(0))

    def _entropy_bonus(self, progress: Progress) -> float:
        """A trained policy keeps the noise that it came with."""
        return schedules.entropy_bonus(self._recipe, progress, self.action_space) * (not self._came_trained)

    def _attach(self, env: VecEnv, fresh: bool) -> None:
        super()._attach(env, fresh)
        self._recent = RecentSteps()
        if self._attempts is not None:  # Rewards from here on may not compare with the earlier ones.
            self._follow_attempts(self._attempts.settle())
            self._attempts = self._new_attempts()

    def _end_episode(self, info: Info) -> None:
        super()._end_episode(info)
        if self._attempts is not None:
            self._attempts.add_episode(info)

    def train(self) -> None:
        """One update from the steps in ``rollout_buffer``."""
        batch, recipe = self._batch_to_train_on(), self._recipe
        segments, advantages, n_steps = batch.segments, batch.advantages, len(batch.advantages)
        progress = self._progress(n_steps)
        if not self._steps_learned:
            self._came_trained = self._edits().is_trained and bool(recipe.trusted_steps)
        explores = self._seeks_novelty(segments) and not batch.was_edited
        update = EVACUpdate(
            self._network,
            self._roles,
            recipe,
            segments,
            self._recent.segments,
            batch_steps(recipe, self._steps_learned),
            resolve_criterion(self.criterion),
            self.vf_coef,
            self.gamma,
            self.gae_lambda,
        )
        with self._computing(n_steps, self.sampling_path):
            self._standardize_inputs(segments.rows)
            with rolled_back_on_error(self._roles.baseline):
                estimates = update.fit_values()
                if estimates is None or not batch.follows_rewards:
                    estimates = Estimates(batch.values, advantages)
                metrics = self._step_policy(update, estimates, progress, explores)
            self.input_units.follow(self._network, recipe)
        has_ends = len(segments.lengths) > self.n_envs or bool(batch.rollout.last_dones.any())
        self._recent = self._recent.after(recipe, segments, has_ends, self.n_envs)
        if recipe.zero_value_head and self._recent.rule_out(batch.values, self.gamma):
            initialization.zero_value_head(self._network, set(trainable(self._roles.baseline)))
            self._usual_advantage_std = None
        metrics["train/exploring"] = float(explores)
        metrics["train/entropy"] = batch.entropy
        metrics["train/value_loss"] = float((advantages**2).mean())
        metrics["train/explained_variance"] = explained_variance(batch.values, batch.values + advantages)
        if self._attempts is not None:
            self._follow_attempts(self._attempts.review(self))
            metrics["train/restarts"] = self._attempts.count
        self._report_path("gradient_path", update.gradient_path)
        self._finish_update(metrics, segments.rows, segments.rewards)

    def _step_policy(
        self, update: EVACUpdate, estimates: Estimates, progress: Progress, explores: bool
    ) -> dict[str, float]:
        recipe = self._recipe
        weights = standardized(estimates.advantages, recipe.advantage_clip, estimates.values)
        if explores:
            recent = [update.batch, *filter(None, [update.replay])]
            weights = with_novelty(weights, self._network, recent, self.gamma * self.gae_lambda, recipe.advantage_clip)
        bonuses = Bonuses(
            self._value_now("ent_coef", self._entropy_bonus(progress)),
            schedules.log_barrier(recipe, progress) * (not self._came_trained),
            float(recipe.pull_means and not self._came_trained),
        )
        budget = self._value_now("target_kl", self._scheduled_kl(progress, estimates.advantages, explores))
        with self._limiting_std(progress):
            return update.step_policy(weights, bonuses, budget)

    def _scheduled_kl(self, progress: Progress, advantages: np.ndarray, explores: bool) -> float:
        recipe, n_steps, std = self._recipe, len(advantages), 0.0 if explores else float(advantages.std())
        memory = 1 - n_steps / self._recent.span(recipe, n_steps)
        ratio, self._usual_advantage_std = advantage_std_ratio(std, self._usual_advantage_std, memory)
        budget = schedules.kl_budget(recipe, progress, n_steps, self.action_space)
        budget *= min(ratio, recipe.most_std_ratio) if recipe.most_std_ratio else 1
        return budget * schedules.trust(recipe, progress.lifetime_steps) if self._came_trained else budget

    def _limiting_std(self, progress: Progress) -> AbstractContextManager[None]:
        recipe, before = self._recipe, self._std_ceiling
        anneals = recipe.anneal_std and not (self._is_given("ent_coef") or self._came_trained)
        self._std_ceiling = schedules.std_ceiling(recipe, progress) if anneals else 1.0
        return std_within_range(self._network, self._std_ceiling, before) if recipe.limit_std else nullcontext()

    def _seeks_novelty(self, batch: Segments) -> bool:
        """Take note of a batch's rewards, and say whether the last success is too long ago."""
        if not self.novelty:
            return False
        if shows_success(batch):
            self._steps_since_success = 0
        elif self._steps_since_success is not None:
            self._steps_since_success += len(batch.rewards) / self.n_envs
        return self._steps_since_success is None or self._steps_since_success >= self._recipe.novelty_patience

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
        return Restarts(self._recipe, self.num_timesteps, self._total_timesteps)

    def _follow_attempts(self, change: str | None) -> None:
        if change is None:
            return
        self._recent, self._usual_advantage_std = RecentSteps(), None  # They describe another policy.
        if self.verbose >= 1:
            self.logger.info(change)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_recent", "_attempts"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "input_units"], []
