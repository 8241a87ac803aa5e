"""Fitting a new policy to its task before it learns: the scale of its actions, and the units of its observations."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, Generic

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_ev.algorithms.common.base import Algorithm, Buffer, Collecting
from sb3_ev.algorithms.common.recipe import Recipe
from sb3_ev.optim.optimizers import rolled_back_on_error
from sb3_ev.policies import initialization, start_search
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import evaluate_in_chunks, gather_statistics
from sb3_ev.policies.initialization import ActionScalingRecipe
from sb3_ev.policies.input_units import InputUnits, InputUnitsRecipe
from sb3_ev.policies.start_search import ActionScales, StartSearch
from sb3_ev.policies.starting_weights import Edits, weight_sizes
from sb3_ev.rollout.collector import Step
from sb3_ev.rollout.envs.wrapping import statistics_restorer
from sb3_ev.rollout.episode_collector import DEFAULT_STEP_LIMIT, Deal, EpisodeCollector
from sb3_ev.rollout.storage.episode_buffer import EpisodeBuffer


class StartRecipe(Recipe, ActionScalingRecipe, InputUnitsRecipe):
    """What the start reads from a recipe."""

    scale_observations: bool
    start_tolerance: float


class StartingAlgorithm(Algorithm[Collecting, Buffer], Generic[Collecting, Buffer]):
    """Changes only weights that are as they were made, and never those that a user has set or loaded."""

    _recipe: StartRecipe
    #: The sizes of the weights as they were made, until the first update.
    _made_sizes: dict[str, float] | None = None
    #: The fields of a ``StartSearch`` that is still to be finished.
    _search: dict[str, Any] | None = None
    #: For each dimension of a Gaussian, the size of its actions, if the policy was started in that unit.
    _action_units: list[float] | None = None
    #: Whether the policy had learned elsewhere before this model's first update.
    _came_trained = False

    def _adapts_start(self) -> bool:
        return True

    @property
    def _units(self) -> np.ndarray | None:
        return None if self._action_units is None else np.array(self._action_units)

    def _setup_model(self) -> None:
        super()._setup_model()
        self.input_units = InputUnits()

    def _setup_new_model(self) -> None:
        self._setup_model()
        if not self._adapts_start():
            self._warn_of_noise()
            return
        initialization.scale_to_actions(self._network, self._recipe, "log_std_init" not in self.policy_kwargs)
        self._made_sizes = weight_sizes(self._network)
        if self._recipe.scale_actions and initialization.can_scale_actions(self._network, self._edits().untouched):
            scales = self._action_scales()
            self._action_units = scales.half.tolist()
            self._search = asdict(StartSearch()) if scales.searched.any() and self._recipe.start_tolerance else None
        if self._search is None:
            self._warn_of_noise()

    def _edits(self) -> Edits:
        return Edits.since(self._made_sizes, self._network, self._roles) if self._made_sizes else Edits(False, ())

    def _action_scales(self) -> ActionScales:
        assert isinstance(self.action_space, spaces.Box)
        return ActionScales(self.action_space)

    def _is_searching(self) -> bool:
        if self._search is not None and not initialization.can_scale_actions(self._network, self._edits().untouched):
            self._search = None
        return self._search is not None

    def _first_group_size(self) -> int:
        assert self.env is not None
        if self._is_searching() and self._starts_for(self.env).takes_seeds:
            return start_search.GROUP_SIZE
        return super()._first_group_size()

    def _find_start(self, collector: Collecting, callback: BaseCallback) -> bool:
        """Play constant actions until the scale is found. Their steps count, and callbacks see them."""
        while self._is_searching():
            assert self._search is not None and isinstance(collector, EpisodeCollector)
            search = StartSearch(**self._search)
            goes_on = self._play_constant_actions(search, collector, callback)
            self._search = asdict(search) if search.scale is None else None
            if search.scale:
                self._start_at(search.scale)
            if not goes_on or self._steps_left <= 0:
                return False
        return True

    def _play_constant_actions(self, search: StartSearch, collector: EpisodeCollector, callback: BaseCallback) -> bool:
        env = collector.env
        scales = self._action_scales()
        actions = np.stack([scales.action(scale) for scale in search.scales()])
        starts = self._starts_for(env)
        starts.regroup(self._first_group_size())
        limit = getattr(self, "episode_step_limit", DEFAULT_STEP_LIMIT)
        deal = Deal(len(actions), starts, self._episode_num, limit, self._steps_left)
        deal = replace(deal, constant_actions=actions, longest=start_search.LONGEST)
        buffer = EpisodeBuffer()
        steps_before = self.num_timesteps
        # Actions that are far too large must leave no trace in what the policy will see.
        restore_statistics = statistics_restorer(env)
        with self._playing(collector, callback) as on_step:

            def with_own_rewards(step: Step) -> bool:
                goes_on = on_step is None or on_step(step)
                _undo_normalization(env, step)
                return goes_on

            goes_on = collector.collect(self._network, buffer, 1.0, deal, with_own_rewards, self._end_episode)
        restore_statistics()
        n_ended = next(number for number in range(len(actions) + 1) if number not in buffer.seeds)
        returns = buffer.returns[buffer.episode_starts][:n_ended].tolist()
        search.add(returns, self.num_timesteps - steps_before, scales, self._recipe.start_tolerance)
        return goes_on

    def _start_at(self, scale: int) -> None:
        assert self._made_sizes is not None
        scales = self._action_scales()
        mean, units = scales.start(scale)
        before = weight_sizes(self._network)
        own_noise = "log_std_init" in self.policy_kwargs or self._network.log_std not in self._edits().untouched
        initialization.shrink_actions(self._network, mean, units / scales.half, not own_noise)
        self._made_sizes |= {name: size for name, size in weight_sizes(self._network).items() if size != before[name]}
        self._action_units = units.tolist()
        if self.verbose >= 1:
            self.logger.info(f"The policy starts at the action {mean.round(3)}, since larger ones paid far less.")

    @contextmanager
    def _standardizing(self, steps: Episodes) -> Iterator[None]:
        """A new model's first update begins by standardizing its inputs. If the update fails, that is undone."""
        if self._made_sizes is None:
            yield
            return
        edits = self._edits()
        self._came_trained = edits.is_trained
        if not initialization.can_scale_actions(self._network, edits.untouched):
            self._action_units = None
        with rolled_back_on_error(self._network.parameters()):
            if self._recipe.scale_observations:
                gather_statistics(self._network, steps)  # A normalizer of the user's own comes before the layers.
                self.input_units.standardize(self._network, steps, self._recipe, edits.untouched)
            yield
        self._made_sizes = None

    def _follow_inputs(self, steps: Episodes) -> None:
        """Shrink the weights of any input that has come to vary much more."""
        if self.input_units.state_dict():
            with self.input_units.watching(self._network):
                evaluate_in_chunks(self._network, steps)
            self.input_units.follow(self._network, self._recipe)


def _undo_normalization(env: VecEnv, step: Step) -> None:
    """``VecNormalize`` would measure each constant action's rewards in another unit."""
    normalizer = unwrap_vec_normalize(env)
    if normalizer and normalizer.norm_reward:
        step.rewards[:] = normalizer.get_original_reward()[step.indices].tolist()
