"""Reinforce and EVPG share this update. Reinforce's has no net."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, Schedule
from stable_baselines3.common.utils import update_learning_rate
from stable_baselines3.common.vec_env import VecEnv

from sb3_ev.algorithms.common import schedules
from sb3_ev.algorithms.common.novelty import novelty_advantages
from sb3_ev.algorithms.common.recipe import RecipeValues
from sb3_ev.algorithms.common.schedules import Clock
from sb3_ev.algorithms.evpg.anchors import renewed
from sb3_ev.algorithms.evpg.baseline_fit import BaselineFit
from sb3_ev.algorithms.evpg.batches import EpisodeBatches
from sb3_ev.algorithms.evpg.optimizer_update import OptimizedBaseline, OptimizerUpdate
from sb3_ev.algorithms.evpg.settings import DEFAULT_LEARNING_RATE, OPTIMIZER_ENT_COEF, resolved
from sb3_ev.algorithms.evpg.wandering import Wandering
from sb3_ev.baseline.advantages import standardized
from sb3_ev.baseline.centring import Centring
from sb3_ev.baseline.criteria import Criterion, Estimate, is_built_in
from sb3_ev.baseline.estimator import Batch, Estimator
from sb3_ev.baseline.group_baseline import GroupBaseline
from sb3_ev.baseline.variances import measure_variances
from sb3_ev.gradients.scores import Scores
from sb3_ev.optim import optimizers
from sb3_ev.optim.natural import NaturalStep, natural_step, score_objective, with_bound_pull
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import with_new_actions
from sb3_ev.policies.spaces import std_within_range
from sb3_ev.policies.values import ValueFunction
from sb3_ev.rollout.envs.resets import allows_early_resets
from sb3_ev.rollout.episode_collector import DEFAULT_STEP_LIMIT
from sb3_ev.rollout.storage.segments import Segments
from sb3_ev.support import checks

#: The observations' units, and groups that clearly pay, are measured once in so many updates.
_MEASURED_EVERY = 4
#: Advantages below this share of the returns are only rounding, which must not get a whole step.
_ROUNDING = 1e-12
#: A wandering policy's action gets credit for the novelty of later states, which fades by this at each step.
_NOVELTY_DECAY = 0.9


class EpisodicAlgorithm(EpisodeBatches):
    """The algorithm plays K episodes, then takes one step. ``Reinforce`` documents the arguments."""

    _unsaved = (*EpisodeBatches._unsaved, "_schedule_source", "_baseline_fit", "_anchors")
    _anchors: Episodes | None = None
    #: The latest update held the std under this share of the actions' unit.
    _std_ceiling: float | None = None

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
        self._baseline_fit = BaselineFit()
        if _init_setup_model:
            self._setup_new_model()

    def train(self) -> None:
        """Take one update from the episodes in ``rollout_buffer``."""
        buffer = self.rollout_buffer
        if not buffer.full:
            raise ValueError("There is no whole batch to train on. Call learn, or collect_rollouts first.")
        self._check_settings()
        self._follow_learning_rate()
        episodes = buffer.episodes(self.device)
        self._sync_parameters(episodes)
        n_steps = len(buffer.times)
        n_episodes = len(buffer.lengths)
        clock = self._clock(n_steps)
        is_measured = self._n_updates % _MEASURED_EVERY == 0

        # 1. The returns are summed, and centred by the other episodes' mean.
        buffer.discount(self.gamma)
        checks.check_finite("reward", buffer.returns)
        self.flat_rewards.add(buffer.rewards, self.ep_info_buffer or ())
        estimator = self._estimator()
        batch = estimator.batch(episodes, buffer.returns, buffer.times, buffer.groups)

        with self._computing(n_steps, self.sampling_path), self._standardizing(episodes):
            # 2. The advantages are what the net and the siblings leave. Neither has been fitted to this batch.
            criterion = self._criterion()
            scores = Scores(self._network, episodes, any_basis=criterion is None or is_built_in(criterion))
            estimate = estimator.estimate(scores, batch)
            has_variance = bool(batch.groups.any()) or (batch.has_siblings and not self.n_episodes)
            is_shown = has_variance and not self._unwatched
            # In a first batch, siblings would also do centring's work.
            judges_groups = self._n_updates > 0 and (is_measured or not self.group_choice.is_clear)
            metrics = measure_variances(estimator, batch, scores, estimate, self.group_choice, judges_groups, is_shown)

            # 3. The policy ascends the mean gradient, and the net descends the criterion.
            with optimizers.narrowed(self._network.optimizer, set(self._roles.actor)):
                if self._is_natural:
                    metrics |= self._take_natural_step(batch, scores, estimate, clock)
                else:
                    metrics |= self._optimizer_update().apply(batch, scores, estimate)
            if is_measured and self._moves_policy():
                self._follow_inputs(episodes)

        # 4. The batch joins the running statistics, from which the next one's K and groups are chosen.
        if not (self._is_natural and self.step_scale.was_rare):
            estimator.remember(batch, scores.evaluation.values.detach())
        self._note_length(n_steps / n_episodes)
        self._choose_groups(n_episodes)

        metrics["train/entropy"] = scores.evaluation.entropies.mean().item()
        metrics["train/n_episodes"] = n_episodes
        metrics["train/group_size"] = int(np.bincount(batch.groups).max())
        self._report_path("gradient_path", scores.path)
        self._finish_update(clock, metrics, episodes)

    def _estimator(self) -> Estimator:
        return Estimator(
            self.gamma if self.discount_steps else 1.0,
            self._criterion() is not None,
            self.centring if self.center_returns else None,
            self.siblings,
        )

    def _criterion(self) -> Criterion | None:
        """Return what the policy's value output is fitted by, if it is part of the baseline."""
        return None

    def _optimized_baseline(self) -> OptimizedBaseline | None:
        return None

    # The natural step

    def _take_natural_step(self, batch: Batch, scores: Scores, estimate: Estimate, clock: Clock) -> dict[str, float]:
        recipe = self._recipe
        advantages = estimate.advantages.numpy(force=True).astype(float)
        std = float(np.sqrt(np.square(advantages).mean()))
        if std * batch.targets.unit < _ROUNDING * np.abs(batch.returns).mean():
            std = 0.0
        rewards = self.rollout_buffer.rewards
        share = self.step_scale.budget_share(rewards, batch.targets.unit * std, self._known_life(), recipe.std_memory)
        if self.wandering.is_due(batch.returns[batch.times == 0]) and recipe.wanders and not self._came_trained:
            segments = Segments(batch.episodes, np.zeros(len(batch.groups), bool), rewards)
            advantages = standardized(novelty_advantages(self._network, [segments], _NOVELTY_DECAY))
            std = 1.0
            share = 1.0

        # The direction is the mean gradient over the Fisher matrix. It is checked before the net moves.
        weights = batch.discounts * advantages / len(batch.groups)
        log_probs = scores.evaluation.log_probs.numpy(force=True)
        step = self._natural_direction(batch, weights, log_probs, std / len(batch.groups), clock)
        metrics = {"train/policy_loss": -float(weights @ log_probs), "train/gradient_norm": step.gradient_norm}
        metrics |= self._fit_baseline(batch, scores, estimate)

        ceiling_before = self._std_ceiling or recipe.first_ceiling
        falls = self._moves_policy() and not (self._is_given("ent_coef") or self._came_trained)
        self._std_ceiling = recipe.first_ceiling * schedules.std_ceiling(recipe, recipe.ceiling_power * falls, clock)
        with std_within_range(self._network, self._std_ceiling, ceiling_before, self._units):
            metrics["train/kl"] = step.take(self._kl_budget(clock, len(weights), share))
        self._anchors = renewed(self._anchors, batch.episodes, self._network) if recipe.anchor_states else None
        return metrics

    def _natural_direction(
        self, batch: Batch, weights: np.ndarray, log_probs: np.ndarray, scale: float, clock: Clock
    ) -> NaturalStep:
        """A policy that came trained keeps the noise that it came with, and so gets no barrier.

        :param scale: the weight of a step whose advantage has the size one, against which the bonuses are weighed
        """
        recipe = self._recipe
        policy = self._network
        bonus = self._value_now("ent_coef") * (scale if self.center_returns else 1 / len(batch.groups))
        if self.ent_term == "sampled":
            weights = weights - bonus * np.exp(log_probs) * (1 + log_probs)  # This is the slope of -p log p in log p.
            bonus = 0.0
        has_barrier = not (self._came_trained or self._is_given("ent_coef"))
        barrier = scale * recipe.log_barrier * clock.decay(recipe.final_annealing) * has_barrier
        pull = scale * recipe.bound_pull * (not self._came_trained)
        steps = batch.episodes
        if self._anchors is not None:
            steps = Episodes.join([steps, with_new_actions(policy, self._anchors)])
        padding = np.zeros(len(steps.actions) - len(weights))
        bonuses = np.append(bonus * batch.discounts, padding)
        objective = score_objective(np.append(weights, padding), bonuses, barrier * len(weights))
        objective = with_bound_pull(objective, self.action_space, pull, self._units)
        parameters = optimizers.trainable(optimizers.owned(policy.optimizer))
        return natural_step(
            policy,
            parameters,
            steps,
            objective,
            recipe,
            len(padding),
            units=self._units,
            is_rare=self.step_scale.was_rare,
        )

    def _fit_baseline(self, batch: Batch, scores: Scores, estimate: Estimate) -> dict[str, float]:
        optimized = self._optimized_baseline()
        if optimized:
            metrics = optimized.set_gradient(estimate)
            optimized.step()
            return metrics
        criterion = self._criterion()
        parameters = optimizers.trainable(self._roles.baseline)
        # A net that was fitted to a rare reward would add noise to all later batches.
        if criterion is None or not parameters or not self._is_learning() or self.step_scale.was_rare:
            return {}
        function = ValueFunction(self._network, parameters)
        return self._baseline_fit.fit(function, criterion, self._estimator(), batch, scores, self._recipe)

    def _kl_budget(self, clock: Clock, n_steps: int, share: float) -> float:
        """Return the step's size, times the advantages' ``share``. Only a rare reward changes a given size."""
        if not self._moves_policy():
            return 0.0
        if self._is_given("target_kl"):
            return self._value_now("target_kl") * (share if self.step_scale.rare_std else 1)
        n_batches = n_steps / self._batch_steps(clock)
        budget = schedules.kl_budget(self._recipe, clock, self.action_space, n_batches)
        # A batch below the scheduled one gets only its share of a step.
        return share * budget * math.sqrt(min(n_batches, 1)) * clock.age**-self._recipe.kl_decay

    # The optimizer's step

    def _optimizer_update(self) -> OptimizerUpdate:
        self._set_rate("learning_rate", self._network.optimizer, 0.0 if self._holds_policy else self.lr_schedule)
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

    def _scheduled_ent_coef(self, clock: Clock) -> float:
        return 0.0 if self._is_natural else OPTIMIZER_ENT_COEF

    def _setup_lr_schedule(self) -> None:
        super()._setup_lr_schedule()
        self._schedule_source = (self.learning_rate, self.lr_schedule)

    def _follow_learning_rate(self) -> None:
        """A rate that was assigned replaces the schedule, unless that was assigned too."""
        rate, schedule = self._schedule_source
        if self.learning_rate != rate and self.lr_schedule is schedule:
            self._setup_lr_schedule()
        self._schedule_source = (self.learning_rate, self.lr_schedule)

    def _set_rate(self, name: str, optimizer: torch.optim.Optimizer, schedule: float | Schedule) -> None:
        rate = checks.rate_at(name, schedule, self._current_progress_remaining)
        if self.decay_every:
            rate *= self.decay_rate ** (self._n_updates // self.decay_every)
        update_learning_rate(optimizer, rate)
        self.logger.record(f"train/{name}", rate)

    # Set-up

    @property
    def _adapts_start(self) -> bool:
        return self._is_natural or self.center_returns

    def _check_settings(self) -> None:
        super()._check_settings()
        size = self.group_size or 1
        if self.n_episodes is not None and self.n_episodes % size:
            raise ValueError(
                f"n_episodes={self.n_episodes} must be a multiple of group_size={size}. "
                "Change one of them, or let n_episodes=None choose."
            )
        if self.clip_range == 0 and self.n_epochs != 1 and self.learning_rate != 0:
            raise ValueError("clip_range must be above 0, or the passes after the first could change nothing.")
        if self._is_natural and (self.n_epochs != 1 or self.max_grad_norm not in (None, math.inf)):
            raise ValueError(
                "step='natural' takes one step per batch, of the size target_kl, so n_epochs and max_grad_norm "
                "would have no effect. Remove them, or use step='optimizer'."
            )

    def _setup_model(self) -> None:
        vars(self).update(resolved(vars(self)))
        super()._setup_model()
        self.centring = Centring()
        self.siblings = GroupBaseline()
        self.wandering = Wandering()
        self._sync_parameters()
        optimizers.fuse(self.policy.optimizer, self.device)

    def _sync_parameters(self, steps: Episodes | None = None) -> None:
        """The policy's optimizer gets any new layers. It keeps the value net too, since PPO may share the policy."""
        known = set(self._roles.everything)
        super()._sync_parameters(steps)
        if set(self._roles.everything) != known:
            self._baseline_fit = BaselineFit()
            self._anchors = None
        optimizer = self._network.optimizer
        # One that has a new parameter was made after the change, and holds what its author meant it to.
        is_old = known.issuperset(optimizers.owned(optimizer))
        everything = self._roles.everything
        optimizers.assign(optimizer, everything, set(everything) - known if is_old else ())

    def _setup_learn(self, *arguments: Any, **options: Any) -> tuple[int, BaseCallback]:
        if self.env is not None and allows_early_resets(self.env):  # The environments may have been used since.
            self._last_obs = None
        return super()._setup_learn(*arguments, **options)

    @contextmanager
    def _learning_until(self, last_step: float) -> Iterator[None]:
        with super()._learning_until(last_step):
            self._has_told_choice = False
            self._learn_from_stopped_batch()
            yield

    def _attach(self, env: VecEnv, fresh: bool) -> None:
        super()._attach(env, fresh)
        self._baseline_fit = BaselineFit()
        self._anchors = None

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

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        statistics = ["input_units", "flat_rewards", "centring", "siblings", "group_choice", "step_scale", "wandering"]
        return ["policy", "policy.optimizer", *statistics], []
