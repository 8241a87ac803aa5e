"""What Reinforce and EVPG share: batches of whole episodes."""

import math
from typing import Any, ClassVar

import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.common.utils import update_learning_rate
from stable_baselines3.common.vec_env import VecEnv

from sb3_ev.algorithms.common import arguments, schedules
from sb3_ev.algorithms.common.base import KL_SCHEDULE, Algorithm
from sb3_ev.algorithms.common.recipe import RecipeValues
from sb3_ev.algorithms.evpg import episode_count
from sb3_ev.algorithms.evpg.recipe import EVPGRecipe
from sb3_ev.algorithms.evpg.update import Baseline, EVPGUpdate
from sb3_ev.baseline.centring import Centring
from sb3_ev.baseline.estimator import Batch, Estimator
from sb3_ev.baseline.group_baseline import GroupBaseline
from sb3_ev.optim import optimizers
from sb3_ev.policies import initialization
from sb3_ev.policies.episodes import Episodes
from sb3_ev.rollout.collector import StepListener
from sb3_ev.rollout.envs.resets import allows_early_resets
from sb3_ev.rollout.envs.starts import require_seeded_resets
from sb3_ev.rollout.episode_collector import DEFAULT_STEP_LIMIT, EpisodeCollector
from sb3_ev.rollout.storage.episode_buffer import EpisodeBuffer
from sb3_ev.support import checks

DEFAULT_LEARNING_RATE = 6e-3
DEFAULT_ENT_COEF = 0.01


class EpisodicAlgorithm(Algorithm[EpisodeCollector, EpisodeBuffer]):
    """Plays K episodes, then updates. ``Reinforce`` documents the arguments."""

    _foreign_arguments = arguments.FOREIGN_TO_EPISODES
    _recipe_class = EVPGRecipe
    _recipe: EVPGRecipe
    _collector_class = EpisodeCollector
    #: Whether the policy's value output is part of the baseline.
    _fits_baseline: ClassVar[bool] = False

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule = DEFAULT_LEARNING_RATE,
        *,
        n_episodes: int | None = None,
        group_size: int = 1,
        step: str = "optimizer",
        target_kl: float | Schedule | None = None,
        gamma: float = 0.99,
        ent_coef: float | Schedule = DEFAULT_ENT_COEF,
        ent_term: str = "entropy",
        discount_steps: bool = True,
        center_returns: bool = False,
        max_grad_norm: float | None = None,
        n_epochs: int = 1,
        clip_range: float | Schedule = 0.2,
        decay_every: int | None = None,
        decay_rate: float = 0.99,
        max_updates: int | None = None,
        episode_step_limit: int = DEFAULT_STEP_LIMIT,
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
            unknown,
            learning_rate=learning_rate,
            gamma=gamma,
            ent_coef=ent_coef,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            policy_kwargs=policy_kwargs,
            verbose=verbose,
            seed=seed,
            device=device,
        )
        self.n_episodes = n_episodes
        self.group_size = group_size
        self.step = step
        self.target_kl = target_kl
        self.recipe = recipe
        self.ent_term = ent_term
        self.discount_steps = discount_steps
        self.center_returns = center_returns
        self.max_grad_norm = max_grad_norm
        self.n_epochs = n_epochs
        self.clip_range = clip_range
        self.decay_every = decay_every
        self.decay_rate = decay_rate
        self.max_updates = max_updates
        self.episode_step_limit = episode_step_limit
        #: The mean length of recent episodes, from which K is chosen.
        self._mean_length: float | None = None
        if _init_setup_model:
            self._setup_new_model()

    # Set-up

    def _check_settings(self) -> None:
        super()._check_settings()
        checks.rate("ent_coef", vars(self)["ent_coef"])
        if self.n_episodes is not None and self.n_episodes % self.group_size:
            raise ValueError(
                f"n_episodes={self.n_episodes} must be a multiple of group_size={self.group_size}. "
                "Change one of them, or let n_episodes=None choose."
            )
        if self.group_size > 1 and self.env is not None:
            require_seeded_resets(self.env)
        if self.step == "natural" and (self.n_epochs > 1 or self.max_grad_norm not in (None, math.inf)):
            raise ValueError(
                "step='natural' takes one step per batch, of the size target_kl, so n_epochs and max_grad_norm "
                "would have no effect. Remove them, or use step='optimizer'."
            )

    def _setup_lr_schedule(self) -> None:
        super()._setup_lr_schedule()
        self._schedule_source = (self.learning_rate, self.lr_schedule)

    def _setup_model(self) -> None:
        super()._setup_model()
        self.rollout_buffer = EpisodeBuffer()
        self.centring, self.siblings = Centring(), GroupBaseline()
        self._sync_parameters()
        optimizers.fuse(self.policy.optimizer, self.device)
        if self.step == "natural":
            initialization.scale_to_actions(
                self._network, self._recipe, with_noise="log_std_init" not in self.policy_kwargs
            )

    def _sync_parameters(self, steps: Episodes | None = None) -> None:
        """The policy's optimizer gets the actor's parameters, new layers included, and no others."""
        known = set(self._roles.everything)
        super()._sync_parameters(steps)
        optimizer = self._network.optimizer
        # One that has a new parameter was made after the change, and holds what its author meant it to.
        is_old = known.issuperset(optimizers.owned(optimizer))
        optimizers.assign(optimizer, self._roles.actor, set(self._roles.actor) - known if is_old else ())

    def _takes_up_episodes(self, env: VecEnv) -> bool:
        """Not if that can be helped: the environments may have been used since."""
        return not allows_early_resets(env)

    def _setup_warnings(self) -> list[str]:
        assert self._collector is not None
        env, messages = self._collector.env, []
        if not self._collector.rests and (self.n_episodes or env.num_envs) < env.num_envs:
            messages.append(
                f"Behind {type(env).__name__} all {env.num_envs} environments step together, but only "
                f"n_episodes={self.n_episodes} of them count. Make n_episodes a multiple of {env.num_envs}, "
                "or use fewer environments."
            )
        if self._is_given("n_steps"):
            messages.append(
                f"{self._algorithm} plays whole episodes, so n_steps has no effect. Set n_episodes instead."
            )
        rates = {self.learning_rate, self.lr_schedule(1.0)}
        if self.step == "natural" and not self._fits_baseline and rates != {DEFAULT_LEARNING_RATE}:
            messages.append("With step='natural' and no baseline, learning_rate has no effect. Set target_kl instead.")
        return messages

    def _replaced_schedules(self) -> dict[str, str]:
        return {"target_kl": KL_SCHEDULE} if self.step == "natural" else {}

    # Playing and learning

    def _attach(self, env: VecEnv, fresh: bool) -> None:
        super()._attach(env, fresh)
        self._mean_length = None

    def _migrate(self) -> None:
        super()._migrate()
        vars(self)["n_steps"] = None  # Older files hold a 1 that stood for nothing.

    def _scheduled_n_steps(self) -> int:
        if self._mean_length is not None:
            return math.ceil(self._next_n_episodes() * self._mean_length / self.n_envs)
        return math.ceil(
            episode_count.batch_steps(self._recipe, self._steps_learned, self.step == "natural") / self.n_envs
        )

    def _next_n_episodes(self, multiple_of: int = 1) -> int:
        if self.n_episodes is not None:
            return self.n_episodes
        n_steps = episode_count.batch_steps(self._recipe, self._steps_learned, self.step == "natural")
        return episode_count.episode_count(self._mean_length, n_steps, self._roles.size, self.group_size, multiple_of)

    def _collect(
        self,
        collector: EpisodeCollector,
        buffer: EpisodeBuffer,
        n_rollout_steps: int | None,
        on_step: StepListener | None,
    ) -> bool:
        """Plays K whole episodes, whatever ``n_rollout_steps`` is."""
        # The first batch lets every environment play, so that callbacks have an info of each.
        may_rest = collector.rests and self._mean_length is not None
        n_episodes = self._next_n_episodes(1 if may_rest else collector.env.num_envs)
        deal = (n_episodes, self.episode_step_limit, self._episode_num)
        if not collector.collect(self._network, buffer, self.gamma, *deal, on_step, self._end_episode, self.group_size):
            return False
        if buffer.n_spare_steps or not collector.rests:
            n_spare = buffer.n_spare_steps
            self.logger.record("rollout/spare_step_share", n_spare / (n_spare + len(buffer.rewards)))
        return True

    def _estimator(self) -> Estimator:
        return Estimator(
            self.gamma if self.discount_steps else 1.0,
            self._fits_baseline,
            self.centring if self.center_returns else None,
            self.siblings if self.group_size > 1 else None,
            self.group_size,
            self._recipe,
        )

    def _set_rate(self, name: str, optimizer: torch.optim.Optimizer, schedule: float | Schedule) -> None:
        rate = checks.rate_at(name, schedule, self._current_progress_remaining)
        if self.decay_every:
            rate *= self.decay_rate ** (self._n_updates // self.decay_every)
        update_learning_rate(optimizer, rate)
        self.logger.record(f"train/{name}", rate)

    def _prepare_baseline(self) -> Baseline | None:
        return None

    def _natural_budget(self, n_steps: int, std: float) -> float:
        """For a batch whose advantages have this std, which is remembered. A larger batch earns a longer step."""
        if self.target_kl is not None:
            return self._value_now("target_kl")
        recipe, progress, ratio = self._recipe, self._progress(n_steps), 1.0
        if recipe.scale_kl_by_std and std:
            ratio, usual = schedules.advantage_std_ratio(std, self._usual_advantage_std, recipe.std_memory)
            ratio, self._usual_advantage_std = min(max(ratio, recipe.least_std_ratio), recipe.most_std_ratio), usual
        of_batch = min(n_steps / recipe.steps_per_worth / recipe.kl_batch, recipe.most_kl_batches) ** 0.5
        of_age = schedules.age(recipe, progress.lifetime_steps) ** -recipe.kl_decay
        budget = schedules.kl_per_action(recipe, self.action_space) * of_batch * of_age
        return ratio * budget * schedules.annealing_factor(recipe, progress)

    def _prepare_update(self, batch: Batch) -> EVPGUpdate:
        """Read the settings and their schedules."""
        self._sync_parameters(batch.episodes)
        rate, schedule = self._schedule_source
        if self.learning_rate != rate and self.lr_schedule is schedule:
            self._setup_lr_schedule()
        self._schedule_source = (self.learning_rate, self.lr_schedule)
        remaining, is_natural = self._current_progress_remaining, self.step == "natural"
        if not is_natural:
            self._set_rate("learning_rate", self._network.optimizer, self.lr_schedule)
        residuals, budget = batch.targets.residuals, None
        if is_natural or self.target_kl is not None:
            std = batch.targets.unit * float(residuals.std())
            budget = self._natural_budget(len(residuals), std)
        return EVPGUpdate(
            self._network,
            self._recipe,
            self._estimator(),
            self._prepare_baseline(),
            self._value_now("ent_coef"),
            self.ent_term == "sampled",
            self.max_grad_norm,
            self.n_epochs,
            checks.rate_at("clip_range", self.clip_range, remaining),
            is_natural,
            budget,
            measure_variance=not self._unwatched,
        )

    def train(self) -> None:
        """One update from the episodes in ``rollout_buffer``."""
        buffer = self.rollout_buffer
        if not buffer.full:
            raise ValueError("There is no whole batch to train on. Call learn, or collect_rollouts first.")
        n_steps, n_episodes = len(buffer.times), len(buffer.lengths)
        self._check_settings()
        buffer.discount(self.gamma)
        checks.check_finite("reward", buffer.returns)
        batch = self._estimator().batch(buffer.episodes(self.device), buffer.returns, buffer.times)
        update = self._prepare_update(batch)
        with self._computing(n_steps, self.sampling_path):
            metrics, path, values = update.apply(batch)
        update.estimator.remember(batch, buffer.times, values)
        self._mean_length = episode_count.mean_length(
            self._recipe, self._mean_length, n_steps / n_episodes, update.is_natural
        )
        self._report_path("gradient_path", path)
        self._finish_update(metrics | {"train/n_episodes": n_episodes}, batch.episodes, buffer.rewards)

    # Saving

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_schedule_source"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer", "centring", "siblings"], []
