"""What Reinforce and EVPG share: batches of whole episodes."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.common.utils import update_learning_rate
from stable_baselines3.common.vec_env import VecEnv

from sb3_ev.algorithms.common import arguments
from sb3_ev.algorithms.common.base import KL_SCHEDULE
from sb3_ev.algorithms.common.recipe import RecipeValues
from sb3_ev.algorithms.common.schedules import annealing_factor
from sb3_ev.algorithms.common.starting import StartingAlgorithm
from sb3_ev.algorithms.evpg import schedules
from sb3_ev.algorithms.evpg.natural_update import FitMemory, FittedBaseline, NaturalUpdate
from sb3_ev.algorithms.evpg.optimizer_update import OptimizedBaseline, OptimizerUpdate
from sb3_ev.algorithms.evpg.recipe import EVPGRecipe
from sb3_ev.algorithms.evpg.settings import DEFAULT_LEARNING_RATE, OPTIMIZER_ENT_COEF, resolved
from sb3_ev.baseline.centring import Centring
from sb3_ev.baseline.criteria import Criterion, Estimate, is_built_in
from sb3_ev.baseline.estimator import Batch, Estimator, plain_gradients
from sb3_ev.baseline.group_baseline import GroupBaseline
from sb3_ev.baseline.group_choice import GROUP_SIZE, TRIAL_GROUPS, GroupChoice
from sb3_ev.baseline.variances import group_variance, reduction_ratio, variance_alone
from sb3_ev.gradients.scores import Scores
from sb3_ev.optim import optimizers
from sb3_ev.optim.step_scale import StepScale
from sb3_ev.optim.unit_steps import Scaling, layer_scalings
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.noise import std_within_range
from sb3_ev.policies.starting_weights import weight_sizes
from sb3_ev.policies.values import ValueFunction
from sb3_ev.rollout.collector import StepListener
from sb3_ev.rollout.envs.resets import allows_early_resets
from sb3_ev.rollout.envs.starts import require_seeded_resets
from sb3_ev.rollout.episode_collector import DEFAULT_STEP_LIMIT, Deal, EpisodeCollector
from sb3_ev.rollout.storage.episode_buffer import EpisodeBuffer
from sb3_ev.support import checks

#: The observations' units, and groups that clearly pay, are measured once in so many updates.
_MEASURED_EVERY = 4


class EpisodicAlgorithm(StartingAlgorithm[EpisodeCollector, EpisodeBuffer]):
    """Plays K episodes, then updates. ``Reinforce`` documents the arguments."""

    _foreign_arguments = arguments.FOREIGN_TO_EPISODES
    _recipe_class = EVPGRecipe
    _recipe: EVPGRecipe
    _collector_class = EpisodeCollector

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule | None = None,
        *,
        n_episodes: int | None = None,
        group_size: int | None = None,
        step: str | None = None,
        target_kl: float | Schedule | None = None,
        gamma: float = 0.99,
        ent_coef: float | Schedule | None = None,
        ent_term: str = "entropy",
        discount_steps: bool | None = None,
        center_returns: bool = False,
        max_grad_norm: float | None = None,
        n_epochs: int | None = None,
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
        self._fit_memory = FitMemory()
        #: The share of the actions' unit that the noise was last held under.
        self._std_ceiling: float | None = None
        #: The sizes of the weights that played the episodes in the buffer, if a callback stopped their batch.
        self._stopped_sizes: dict[str, float] | None = None
        self._has_told_choice = False
        if _init_setup_model:
            self._setup_new_model()

    # Set-up

    @property
    def _is_natural(self) -> bool:
        return self.step == "natural"

    def _check_settings(self) -> None:
        super()._check_settings()
        size = self.group_size or 1
        if self.n_episodes is not None and self.n_episodes % size:
            raise ValueError(
                f"n_episodes={self.n_episodes} must be a multiple of group_size={size}. "
                "Change one of them, or let n_episodes=None choose."
            )
        if size > 1 and self.env is not None and not self._starts_for(self.env).takes_seeds:
            require_seeded_resets(self.env)
        if self.clip_range == 0 and self.n_epochs != 1 and self.learning_rate != 0:
            raise ValueError("clip_range must be above 0, or the passes after the first could change nothing.")
        if self._is_natural and (self.n_epochs != 1 or self.max_grad_norm not in (None, math.inf)):
            raise ValueError(
                "step='natural' takes one step per batch, of the size target_kl, so n_epochs and max_grad_norm "
                "would have no effect. Remove them, or use step='optimizer'."
            )

    def _setup_lr_schedule(self) -> None:
        super()._setup_lr_schedule()
        self._schedule_source = (self.learning_rate, self.lr_schedule)

    def _setup_model(self) -> None:
        vars(self).update(resolved(vars(self)))
        super()._setup_model()
        self.rollout_buffer = EpisodeBuffer()
        self.centring = Centring()
        self.siblings = GroupBaseline()
        self.group_choice = GroupChoice()
        self.step_scale = StepScale()
        self._sync_parameters()
        optimizers.fuse(self.policy.optimizer, self.device)

    def _adapts_start(self) -> bool:
        return self._is_natural or self.center_returns

    def _sync_parameters(self, steps: Episodes | None = None) -> None:
        """The policy's optimizer gets the actor's parameters, new layers included, and no others."""
        known = set(self._roles.everything)
        super()._sync_parameters(steps)
        if set(self._roles.everything) != known:
            self._fit_memory = FitMemory()
        optimizer = self._network.optimizer
        # One that has a new parameter was made after the change, and holds what its author meant it to.
        is_old = known.issuperset(optimizers.owned(optimizer))
        optimizers.assign(optimizer, self._roles.actor, set(self._roles.actor) - known if is_old else ())

    def _takes_up_episodes(self, env: VecEnv) -> bool:
        """Not if that can be helped: the environments may have been used since."""
        return not allows_early_resets(env)

    def _setup_warnings(self) -> list[str]:
        assert self._collector is not None
        env = self._collector.env
        messages = []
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
        rates = {self.learning_rate, self.lr_schedule(1.0), *(g["lr"] for g in self._network.optimizer.param_groups)}
        if self._is_natural and rates - {DEFAULT_LEARNING_RATE, 0}:
            messages.append(
                "This model takes the natural step, on which an optimizer or a learning_rate has no effect. "
                "Set target_kl instead, or step='optimizer'."
            )
        return messages

    def _replaced_schedules(self) -> dict[str, str]:
        return {"target_kl": KL_SCHEDULE, "ent_coef": "the barrier and the falling std"} if self._is_natural else {}

    # Playing

    def _attach(self, env: VecEnv, fresh: bool) -> None:
        super()._attach(env, fresh)
        self._mean_length = None
        self._fit_memory = FitMemory()

    def _migrate(self) -> None:
        super()._migrate()
        vars(self)["n_steps"] = None  # Older files hold a 1 that stood for nothing.

    def _chooses_groups(self) -> bool:
        fits_k = self.n_episodes is None or (self.n_episodes % GROUP_SIZE == 0 and self.n_episodes > GROUP_SIZE)
        return self.group_size is None and self._is_natural and fits_k

    def _surveys_task(self) -> bool:
        """The first batch sets the observations' units, so it is a whole one, and has as many starts as it can."""
        return self._is_natural and self._made_sizes is not None and self.n_episodes is None and not self.group_size

    def _group_size_in_use(self) -> int:
        if not self._chooses_groups() or self._surveys_task():
            return self.group_size or 1
        starts = None if self.env is None else self._starts_for(self.env)
        can_share = starts is None or not starts.obstacle
        # Siblings meet a rare reward together, so single episodes meet it four times as often.
        return GROUP_SIZE if self.group_choice.is_sharing and can_share and not self.step_scale.rare_std else 1

    def _scheduled_batch(self) -> float:
        return schedules.batch_steps(self._recipe, self._steps_learned, self._is_natural)

    def _scheduled_n_steps(self) -> int:
        n_steps = self._scheduled_batch() if self._mean_length is None else self._next_n_episodes() * self._mean_length
        return math.ceil(n_steps / self.n_envs)

    def _next_n_episodes(self, multiple_of: int = 1) -> int:
        if self.n_episodes is not None:
            return self.n_episodes
        size = self._group_size_in_use()
        wanted = 0.0 if self._mean_length is None else self._scheduled_batch() / self._mean_length
        wanted = min(wanted, schedules.MOST_ENTRIES / self._roles.size)
        if size > 1 and self.group_size is None and self.group_choice.is_on_trial:
            wanted = min(wanted, TRIAL_GROUPS * size)
        # An optimizer fits the baseline to the one batch, and a variance needs two groups.
        least = max(size, 2) if self._is_natural else 2 * size
        return schedules.episode_count(wanted, least, math.lcm(size, multiple_of))

    def _collect(
        self,
        collector: EpisodeCollector,
        buffer: EpisodeBuffer,
        n_rollout_steps: int | None,
        on_step: StepListener | None,
    ) -> bool:
        """Plays K whole episodes, whatever ``n_rollout_steps`` is."""
        starts = self._starts_for(collector.env)
        starts.regroup(self._group_size_in_use())
        # The first batch lets every environment play, so that callbacks have an info of each.
        may_rest = collector.rests and self._mean_length is not None
        n_episodes = self._next_n_episodes(1 if may_rest else collector.env.num_envs)
        most_steps = self._steps_left if self.n_episodes is None else math.inf
        deal = Deal(n_episodes, starts, self._episode_num, self.episode_step_limit, most_steps)
        if self._surveys_task():  # No length is known yet, so this batch ends by its steps.
            most_episodes = min(self._scheduled_batch(), schedules.MOST_ENTRIES / self._roles.size)
            deal = replace(deal, n_episodes=max(n_episodes, int(most_episodes)), enough_steps=self._scheduled_batch())
        self._stopped_sizes = None
        if not collector.collect(self._network, buffer, self.gamma, deal, on_step, self._end_episode):
            if buffer.full and self.n_episodes is None:
                self._stopped_sizes = weight_sizes(self._network)
            buffer.full = False
            return False
        if buffer.n_spare_steps or not collector.rests:
            n_spare = buffer.n_spare_steps
            self.logger.record("rollout/spare_step_share", n_spare / (n_spare + len(buffer.rewards)))
        return True

    @contextmanager
    def _learning(self) -> Iterator[None]:
        """The episodes that had ended when a callback stopped the last call are learned from now."""
        if self._stopped_sizes is not None and self._stopped_sizes == weight_sizes(self._network):
            self.rollout_buffer.full = True
            self.train()
        self._stopped_sizes = None
        self._has_told_choice = False
        yield

    # Learning

    def train(self) -> None:
        """One update from the episodes in ``rollout_buffer``."""
        buffer = self.rollout_buffer
        if not buffer.full:
            raise ValueError("There is no whole batch to train on. Call learn, or collect_rollouts first.")
        self._check_settings()
        self._follow_learning_rate()
        buffer.discount(self.gamma)
        checks.check_finite("reward", buffer.returns)
        episodes = buffer.episodes(self.device)
        self._sync_parameters(episodes)
        n_steps = len(buffer.times)
        n_episodes = len(buffer.lengths)

        estimator = self._estimator()
        batch = estimator.batch(episodes, buffer.returns, buffer.times, buffer.groups)
        with self._computing(n_steps, self.sampling_path), self._standardizing(episodes):
            criterion = self._criterion()
            scores = Scores(self._network, episodes, any_basis=criterion is None or is_built_in(criterion))
            estimate = estimator.estimate(scores, batch)
            metrics = self._measure_variances(batch, scores, estimate)
            if self._is_natural:
                with self._limiting_std(n_steps):
                    metrics |= self._natural_update(n_steps).apply(batch, scores, estimate)
            else:
                metrics |= self._optimizer_update().apply(batch, scores, estimate)
            if self._n_updates % _MEASURED_EVERY == 0 and self._is_learning():
                self._follow_inputs(episodes)

        if not (self._is_natural and self.step_scale.was_rare):
            estimator.remember(batch, scores.evaluation.values.detach())
        length = n_steps / n_episodes
        self._mean_length = schedules.mean_length(self._recipe, self._mean_length, length, self._is_natural)
        self._choose_groups(n_episodes)
        metrics["train/entropy"] = scores.evaluation.entropies.mean().item()
        metrics["train/n_episodes"] = n_episodes
        metrics["train/group_size"] = int(np.bincount(batch.groups).max())
        self._report_path("gradient_path", scores.path)
        self._finish_update(metrics, episodes, buffer.rewards)

    def _estimator(self) -> Estimator:
        return Estimator(
            self.gamma if self.discount_steps else 1.0,
            self._criterion() is not None,
            self.centring if self.center_returns else None,
            self.siblings,
            self._recipe,
        )

    def _criterion(self) -> Criterion | None:
        """What the policy's value output is fitted by, if it is part of the baseline."""
        return None

    def _optimized_baseline(self) -> OptimizedBaseline | None:
        return None

    def _fitted_baseline(self) -> FittedBaseline | None:
        criterion = self._criterion()
        parameters = optimizers.trainable(self._roles.baseline)
        if criterion is None or not parameters or not self._is_learning():
            return None
        return FittedBaseline(criterion, ValueFunction(self._network, parameters), self._fit_memory, self._recipe)

    def _natural_update(self, n_steps: int) -> NaturalUpdate:
        """Read the settings and their schedules. A policy that came trained keeps the noise that it came with."""
        recipe = self._recipe
        progress = self._progress(n_steps)
        explores = not (self._came_trained or self._is_given("ent_coef"))
        budget = self._value_now("target_kl", schedules.kl_budget(recipe, progress, n_steps, self.action_space))
        return NaturalUpdate(
            policy=self._network,
            recipe=recipe,
            estimator=self._estimator(),
            baseline=self._optimized_baseline() or self._fitted_baseline(),
            step_scale=self.step_scale,
            rewards=self.rollout_buffer.rewards,
            planned_steps=self._steps_learned + max(self._total_timesteps - self.num_timesteps, 0),
            ent_coef=self._value_now("ent_coef"),
            is_bonus_absolute=not self.center_returns,
            samples_entropy=self.ent_term == "sampled",
            barrier=recipe.log_barrier * annealing_factor(recipe, progress) * explores,
            bound_pull=recipe.bound_pull * (not self._came_trained),
            action_units=self._units,
            budget=budget * self._is_learning(),
            is_budget_given=self._is_given("target_kl"),
        )

    def _optimizer_update(self) -> OptimizerUpdate:
        self._set_rate("learning_rate", self._network.optimizer, self.lr_schedule)
        return OptimizerUpdate(
            policy=self._network,
            estimator=self._estimator(),
            baseline=self._optimized_baseline(),
            scalings=self._scalings(),
            ent_coef=self._value_now("ent_coef", OPTIMIZER_ENT_COEF),
            samples_entropy=self.ent_term == "sampled",
            max_grad_norm=self.max_grad_norm,
            n_epochs=self.n_epochs or 1,
            clip_range=checks.rate_at("clip_range", self.clip_range, self._current_progress_remaining),
            target_kl=None if self.target_kl is None else self._value_now("target_kl"),
        )

    # The choice of groups

    def _measure_variances(self, batch: Batch, scores: Scores, estimate: Estimate) -> dict[str, float]:
        """Each variance costs a pass, so it is taken only to judge the groups, or for someone who looks."""
        choice = self.group_choice
        is_due = choice.is_on_trial or choice.is_doubtful or self._n_updates % _MEASURED_EVERY == 0
        # One episode without siblings would outweigh the rest, and in a first batch they also do centring's work.
        judges_groups = batch.group_size > 1 and is_due and self._n_updates > 0
        is_shown = not self._unwatched and (batch.groups.any() or (batch.has_siblings and self.n_episodes is None))
        if not (judges_groups or is_shown):
            return {}
        estimator = self._estimator()
        variance = group_variance(estimate.gradients.detach(), batch.groups)
        metrics = {}
        if judges_groups:
            # The net is fitted to what siblings leave, so a single episode may be better off without it.
            own = estimator.own_advantages(scores.evaluation.values.detach(), batch)
            discounts = torch.as_tensor(batch.discounts).to(own)
            rivals = (own, torch.as_tensor(batch.targets.residuals).to(own))
            alone = min(variance_alone(scores.gradients(discounts * each), batch.groups) for each in rivals)
            choice.add(variance, alone, int(batch.groups.max()) + 1, len(own))
        if batch.has_siblings and choice.n_groups:
            metrics["train/group_variance_ratio"] = choice.ratio
        if is_shown:
            has_baseline = estimator.uses_net or estimator.centring or batch.has_siblings
            without = group_variance(plain_gradients(scores, batch), batch.groups) if has_baseline else variance
            metrics["train/gradient_variance"] = variance * batch.targets.unit**2
            metrics["train/reduction_ratio"] = reduction_ratio(variance, without)
        return metrics

    def _choose_groups(self, n_episodes: int) -> None:
        """Decide for the next batch, and tell the user of groups that do not do what was hoped."""
        choice = self.group_choice
        starts = self._starts
        if starts is None:
            return
        if (self.group_size or 1) > 1:
            problem = starts.obstacle or choice.why_useless()
            if problem:
                self._warn([f"group_size={self.group_size} takes no noise out: {problem}. Or set group_size=None."])
        elif self._chooses_groups():
            choice.decide(n_episodes, self._recipe.paying_ratio)
            if self.verbose >= 1 and not self._has_told_choice and (starts.obstacle or not choice.is_on_trial):
                self.logger.info(f"Starts are not shared: {starts.obstacle}." if starts.obstacle else choice.verdict())
                self._has_told_choice = True

    # Schedules

    def _scheduled_ent_coef(self) -> float:
        return 0.0 if self._is_natural else OPTIMIZER_ENT_COEF

    def _limiting_std(self, n_steps: int) -> AbstractContextManager[None]:
        before = self._std_ceiling or self._recipe.first_ceiling
        self._std_ceiling = self._recipe.first_ceiling
        if self._is_learning() and not (self._is_given("ent_coef") or self._came_trained):
            self._std_ceiling = schedules.std_ceiling(self._recipe, self._progress(n_steps))
        return std_within_range(self._network, self._std_ceiling, before, self._units)

    def _follow_learning_rate(self) -> None:
        """A rate that was assigned replaces the schedule, unless that was assigned too."""
        rate, schedule = self._schedule_source
        if self.learning_rate != rate and self.lr_schedule is schedule:
            self._setup_lr_schedule()
        self._schedule_source = (self.learning_rate, self.lr_schedule)

    def _is_learning(self) -> bool:
        """Scripts freeze a model with a rate of zero, so the natural step obeys that one rate."""
        return self.lr_schedule(1.0) > 0

    def _set_rate(self, name: str, optimizer: torch.optim.Optimizer, schedule: float | Schedule) -> None:
        rate = checks.rate_at(name, schedule, self._current_progress_remaining)
        if self.decay_every:
            rate *= self.decay_rate ** (self._n_updates // self.decay_every)
        update_learning_rate(optimizer, rate)
        self.logger.record(f"train/{name}", rate)

    def _scalings(self) -> list[Scaling]:
        return layer_scalings(self._network, self.input_units, self._recipe.input_std, self._units)

    # Saving

    def _excluded_save_params(self) -> list[str]:
        return [
            *super()._excluded_save_params(),
            "_schedule_source",
            "_fit_memory",
            "_stopped_sizes",
            "_has_told_choice",
        ]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        own = ["policy.optimizer", "centring", "siblings", "group_choice", "step_scale"]
        return ["policy", "input_units", *own], []
