"""The empirical-variance actor-critic."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.common.utils import explained_variance
from stable_baselines3.common.vec_env import VecEnv

from sb3_ev.algorithms.common import arguments, schedules
from sb3_ev.algorithms.common.actor_critic import ActorCritic
from sb3_ev.algorithms.common.base import KL_SCHEDULE
from sb3_ev.algorithms.common.recipe import RecipeValues
from sb3_ev.algorithms.evac import novelty
from sb3_ev.algorithms.evac.description import DESCRIPTION
from sb3_ev.algorithms.evac.recipe import EVACRecipe
from sb3_ev.algorithms.evac.restarts import Restarts, pays_for_living
from sb3_ev.algorithms.evac.schedules import entropy_bonus, log_barrier
from sb3_ev.algorithms.evac.update import EVACUpdate, recent_steps
from sb3_ev.baseline.criteria import Criterion, resolve_criterion
from sb3_ev.policies import initialization
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import gather_statistics
from sb3_ev.rollout.envs.steppers import Info
from sb3_ev.rollout.envs.wrapping import has_monitor
from sb3_ev.rollout.storage.segments import Segments


class EVAC(ActorCritic):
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
    :param ent_coef: the weight of the entropy bonus, as in PPO, or a schedule. None lets it fade as the model learns.
    :param criterion: what the value net is fitted to beside least squares: ``"evs"``, ``"evv"``, ``"evm"``, or a
        function from an ``Estimate`` to a scalar. ``"a2c"`` leaves least squares alone.
    :param vf_coef: the weight of least squares beside the criterion, each measured against its own size
    :param restarts: whether the policy starts again if its reward is flat in the first half of a long call to
        ``learn``. The best attempt is kept. None does so only while it dies early in a task that pays for living.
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

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        *misplaced: object,
        n_steps: int | None = None,
        gamma: float = 0.995,
        gae_lambda: float = 0.9,
        target_kl: float | Schedule | None = None,
        ent_coef: float | Schedule | None = None,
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
        self.restarts = restarts
        self._is_paid_to_live = False
        self._attempts: Restarts | None = None
        #: Of the weights as they were made, until the first update.
        self._fingerprint: float | None = None
        self._lowest_reward, self._highest_reward = math.inf, -math.inf
        self._replay: Segments | None = None
        self._warn_of_optimizer_arguments()
        if _init_setup_model:
            self._setup_new_model()
            self._fingerprint = initialization.fingerprint(self.policy)

    def _check_settings(self) -> None:
        super()._check_settings()
        self.criterion = arguments.check_criterion(self.criterion)

    def _setup_model(self) -> None:
        super()._setup_model()
        initialization.scale_to_actions(self._network, self._recipe, "log_std_init" not in self.policy_kwargs)
        if self._recipe.zero_value_head:
            initialization.zero_value_head(self._network, set(self._roles.baseline))

    def _sync_parameters(self, steps: Episodes | None = None) -> None:
        roles = self._roles
        super()._sync_parameters(steps)
        if self._roles is not roles:  # Another LSTM could not read the stored states.
            self._replay = None
            self._attempts = self._attempts and self._new_attempts()

    def _setup_warnings(self) -> list[str]:
        messages = super()._setup_warnings()
        if self.restarts and not initialization.can_forget_actions(self._network):
            messages.append("restarts=True has no effect: it needs a policy whose action_net is a trained nn.Linear.")
        if self.restarts and self.env is not None and not has_monitor(self.env):
            messages.append("restarts=True has no effect without the episodes' rewards. Add a Monitor or VecMonitor.")
        return messages

    def _replaced_schedules(self) -> dict[str, str]:
        return {"target_kl": KL_SCHEDULE, "ent_coef": "the recipe's schedule, with its annealing and its entropy floor"}

    def _scheduled_n_steps(self) -> int:
        batch_steps = schedules.batch_steps(self._recipe, self._steps_learned)
        return max(round(batch_steps / self.n_envs), self._recipe.least_steps_per_env)

    def _scheduled_ent_coef(self) -> float:
        return entropy_bonus(self._recipe, self._progress(0), self.action_space, math.inf)

    def _attach(self, env: VecEnv, fresh: bool) -> None:
        super()._attach(env, fresh)
        self._replay = None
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
        explores = self._is_stuck(segments) and recipe.novelty and not batch.was_edited
        progress = self._progress(n_steps)
        bonus = entropy_bonus(recipe, progress, self.action_space, batch.entropy, segments.rows.action_masks)
        update = EVACUpdate(
            self._network,
            self._roles,
            recipe,
            segments,
            self._replay,
            resolve_criterion(self.criterion),
            self.vf_coef,
            self.gamma,
            self.gae_lambda,
            self._value_now("ent_coef", bonus),
            log_barrier(recipe, progress),
            self._kl_budget(recipe, n_steps, 0.0 if explores else float(advantages.std())),
        )
        with self._computing(n_steps, self.sampling_path):
            self._scale_new_policy(segments)
            metrics = update.apply(advantages, batch.values, explores)
        self._replay = update.next_replay()
        metrics["train/entropy"] = batch.entropy
        metrics["train/value_loss"] = float((advantages**2).mean())
        metrics["train/explained_variance"] = explained_variance(batch.values, batch.values + advantages)
        if self._attempts is not None:
            self._follow_attempts(self._attempts.review(self))
            metrics["train/restarts"] = self._attempts.count
        self._report_path("gradient_path", update.gradient_path)
        self._finish_update(metrics, segments.rows, segments.rewards)

    def _is_stuck(self, batch: Segments) -> bool:
        """Take note of a batch's rewards, and say whether they are flat."""
        self._lowest_reward = min(self._lowest_reward, float(batch.rewards.min()))
        self._highest_reward = max(self._highest_reward, float(batch.rewards.max()))
        if not self._steps_learned:
            self._is_paid_to_live = pays_for_living(self._recipe, batch.rewards)
        recent = recent_steps(batch, self._replay)
        return novelty.is_stuck(self._recipe, recent, self._lowest_reward, self._highest_reward, self._steps_learned)

    def _scale_new_policy(self, batch: Segments) -> None:
        """Weights that a user has loaded or trained mean something as they are."""
        made, self._fingerprint = self._fingerprint, None
        is_new = made and math.isclose(made, initialization.fingerprint(self.policy), rel_tol=1e-12)
        if is_new and self._recipe.scale_observations:
            gather_statistics(self._network, batch.rows)  # A normalizer of the user's own comes before the layers.
            initialization.scale_to_observations(self._network, self._recipe, batch.rows, set(self._roles.baseline))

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
        self._replay = self._usual_advantage_std = None  # They describe another policy.
        if self.verbose >= 1:
            self.logger.info(change)

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_replay", "_attempts"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy"], []
