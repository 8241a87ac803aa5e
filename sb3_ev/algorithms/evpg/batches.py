"""Reinforce and EVPG play batches of K whole episodes. This module chooses K and the groups, and plays them."""

import math
from dataclasses import replace
from typing import Any

from stable_baselines3.common.vec_env import VecEnv

from sb3_ev.algorithms.common import arguments, schedules
from sb3_ev.algorithms.common.schedules import Clock
from sb3_ev.algorithms.common.starting import StartingAlgorithm
from sb3_ev.algorithms.evpg.recipe import EVPGRecipe
from sb3_ev.baseline.group_choice import GROUP_SIZE, TRIAL_GROUPS, GroupChoice
from sb3_ev.optim.step_scale import StepScale
from sb3_ev.policies.roles import weight_sizes
from sb3_ev.rollout.collector import StepListener
from sb3_ev.rollout.episode_collector import Deal, EpisodeCollector
from sb3_ev.rollout.storage.episode_buffer import EpisodeBuffer

#: The K by D matrix of an automatic batch has at most this many entries.
_MOST_ENTRIES = 2**24
#: Small batches start an optimizer quickly. They grow with this power of the age, to keep what it learns.
_FIRST_OPTIMIZER_BATCH = 150
_OPTIMIZER_GROWTH = 0.8
_LARGEST_OPTIMIZER_BATCH = 1000
#: An optimizer's step is no longer for a larger K, so in a lapse the episodes' mean length falls no faster than this.
_SLOWEST_LENGTH_FALL = 0.98


class EpisodeBatches(StartingAlgorithm[EpisodeCollector, EpisodeBuffer]):
    """K and the groups are fixed before a batch is played, so neither can bias it."""

    _foreign_arguments = arguments.FOREIGN_TO_EPISODES
    _recipe_class = EVPGRecipe
    _recipe: EVPGRecipe
    _collector_class = EpisodeCollector
    _unsaved = (*StartingAlgorithm._unsaved, "_has_told_choice")
    n_episodes: int | None
    step: str | None
    episode_step_limit: int
    #: This is the mean length of recent episodes, from which K is chosen.
    _mean_length: float | None = None
    #: These are the episodes of a batch that a callback has stopped, and the sizes of the weights that played them.
    _stopped: tuple[dict[str, Any], dict[str, float]] | None = None
    _has_told_choice = False

    @property
    def _is_natural(self) -> bool:
        return self.step == "natural"

    def _setup_model(self) -> None:
        super()._setup_model()
        self.rollout_buffer = EpisodeBuffer()
        self.group_choice = GroupChoice()
        self.step_scale = StepScale()

    def _attach(self, env: VecEnv, fresh: bool) -> None:
        super()._attach(env, fresh)
        self._mean_length = None

    def _collect(
        self,
        collector: EpisodeCollector,
        buffer: EpisodeBuffer,
        n_rollout_steps: int | None,
        on_step: StepListener | None,
    ) -> bool:
        """Play K whole episodes, whatever ``n_rollout_steps`` is."""
        starts = self._starts_for(collector.env)
        starts.regroup(self._group_size_in_use())
        # The first batch lets every environment play, so that callbacks have an info of each.
        may_rest = collector.rests and self._mean_length is not None
        n_episodes = self._next_n_episodes(1 if may_rest else collector.env.num_envs)
        most_steps = self._last_step - self.num_timesteps if self.n_episodes is None else math.inf
        deal = Deal(n_episodes, starts, self._episode_num, self.episode_step_limit, most_steps)
        if self._surveys_task():  # No length is known yet, so this batch ends by its steps.
            n_steps = self._batch_steps(self._clock())
            most_episodes = int(min(n_steps, _MOST_ENTRIES / self._roles.size))
            deal = replace(deal, n_episodes=max(n_episodes, most_episodes), enough_steps=n_steps)
        self._stopped = None
        if not collector.collect(self._network, buffer, self.gamma, deal, on_step, self._end_episode):
            if buffer.full:
                self._stopped = (dict(vars(buffer)), weight_sizes(self._network))
            buffer.full = False
        if not buffer.full:  # Also the rest of a stopped episode can use up the budget.
            return False
        if buffer.n_spare_steps or not collector.rests:
            n_spare = buffer.n_spare_steps
            self.logger.record("rollout/spare_step_share", n_spare / (n_spare + len(buffer.rewards)))
        return True

    def _learn_from_stopped_batch(self) -> None:
        """Learn from the episodes that had ended when a callback stopped the last call, if this policy played them."""
        episodes, sizes = self._stopped or ({}, None)
        self._stopped = None
        if sizes == weight_sizes(self._network):
            vars(self.rollout_buffer).update(episodes)
            self.train()

    # The choice of K

    def _batch_steps(self, clock: Clock) -> float:
        if self._is_natural:
            return schedules.batch_steps(self._recipe, self._recipe.batch_growth, clock)
        return min(_FIRST_OPTIMIZER_BATCH * clock.age**_OPTIMIZER_GROWTH, _LARGEST_OPTIMIZER_BATCH)

    def _scheduled_n_steps(self) -> int:
        if self._mean_length is None:
            return math.ceil(self._batch_steps(self._clock()) / self.n_envs)
        return math.ceil(self._next_n_episodes() * self._mean_length / self.n_envs)

    def _next_n_episodes(self, multiple_of: int = 1) -> int:
        if self.n_episodes is not None:
            return self.n_episodes
        size = self._group_size_in_use()
        wanted = 0.0 if self._mean_length is None else self._batch_steps(self._clock()) / self._mean_length
        wanted = min(wanted, _MOST_ENTRIES / self._roles.size)
        if size > 1 and self.group_size is None and self.group_choice.is_on_trial:
            wanted = min(wanted, TRIAL_GROUPS * size)
        # An optimizer fits the baseline to the one batch, and a variance needs two groups.
        least = max(size, 2) if self._is_natural else 2 * size
        multiple = math.lcm(size, multiple_of)
        return multiple * max(round(wanted / multiple), math.ceil(least / multiple))

    def _note_length(self, length: float) -> None:
        earlier = self._mean_length or length
        least = 0 if self._is_natural else _SLOWEST_LENGTH_FALL * earlier
        self._mean_length = max((earlier + length) / 2, least)

    # The choice of groups

    def _chooses_groups(self) -> bool:
        fits_k = self.n_episodes is None or (self.n_episodes % GROUP_SIZE == 0 and self.n_episodes > GROUP_SIZE)
        return self.group_size is None and self._is_natural and fits_k

    def _surveys_task(self) -> bool:
        """The first batch sets the observations' units, so it is a whole one, and has as many starts as it can."""
        return self._is_natural and self._made_sizes is not None and self.n_episodes is None and not self.group_size

    def _group_size_in_use(self) -> int:
        if not self._chooses_groups() or self._surveys_task():
            return self.group_size or 1
        can_share = self.env is None or not self._starts_for(self.env).obstacle
        # Siblings meet a rare reward together, so single episodes meet it four times as often.
        return GROUP_SIZE if self.group_choice.is_sharing and can_share and not self.step_scale.rare_std else 1

    def _choose_groups(self, n_episodes: int) -> None:
        """Decide for the next batch, and tell the user of groups that do not do what was hoped."""
        choice = self.group_choice
        obstacle = self._starts and self._starts.obstacle
        if (self.group_size or 1) > 1:
            problem = obstacle or choice.why_useless()
            if problem:
                self._warn([f"group_size={self.group_size} takes no noise out: {problem}. Or set group_size=None."])
        elif self._chooses_groups():
            choice.decide(n_episodes, self._recipe.paying_ratio)
            if self.verbose >= 1 and not self._has_told_choice and (obstacle or choice.is_settled):
                self.logger.info(f"Starts are not shared: {obstacle}." if obstacle else choice.verdict())
                self._has_told_choice = True
