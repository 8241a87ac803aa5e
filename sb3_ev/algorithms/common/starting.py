"""A new policy is fitted to its task before it learns: to the units of its actions and observations, or to a rule."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import asdict
from typing import Any, Generic, TypeVar, cast

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_ev.algorithms.common import diagnostics, imitation
from sb3_ev.algorithms.common.base import Algorithm, Buffer, Collecting
from sb3_ev.optim.optimizers import rolled_back_on_error, trainable
from sb3_ev.optim.unit_steps import Scaling, layer_scalings
from sb3_ev.policies import initialization, start_search
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import evaluate_in_chunks, evaluation_mode, gather_statistics
from sb3_ev.policies.input_units import InputUnits
from sb3_ev.policies.roles import Edits, weight_sizes
from sb3_ev.policies.spaces import box_and_log_std
from sb3_ev.policies.start_search import ActionScales, StartSearch
from sb3_ev.rollout.callback_bridge import playing
from sb3_ev.rollout.collector import Step
from sb3_ev.rollout.envs.wrapping import statistics_restorer
from sb3_ev.rollout.episode_collector import DEFAULT_STEP_LIMIT, Deal, EpisodeCollector
from sb3_ev.rollout.storage.episode_buffer import EpisodeBuffer
from sb3_ev.support import checks

Model = TypeVar("Model", bound="StartingAlgorithm")

#: ``imitate`` spends its steps on so many parts. The first ones fit the policy, and the rest the baseline.
_N_PARTS = 5
_N_CLONING_PARTS = 3
#: What the baseline learns in ``imitate`` does not count as a call to ``learn``.
_COUNTERS = (
    *("num_timesteps", "_total_timesteps", "_num_timesteps_at_start", "_current_progress_remaining", "_episode_num"),
    *("_n_updates", "_steps_learned", "_share_done", "_longest_call", "ep_info_buffer", "ep_success_buffer"),
)


class StartingAlgorithm(Algorithm[Collecting, Buffer], Generic[Collecting, Buffer]):
    """The start changes only weights that are as they were made, and never those that a user has set or loaded."""

    #: These are the sizes of the weights as they were made, until the first update.
    _made_sizes: dict[str, float] | None = None
    #: These are the fields of a ``StartSearch`` that is still to be finished.
    _search: dict[str, Any] | None = None
    #: This is the size of a Gaussian's actions in each dimension, if the policy was started in that unit.
    _action_units: list[float] | None = None
    #: This says whether the policy had learned elsewhere, or from a rule.
    _came_trained = False
    #: While this is set, an update leaves the policy as it is.
    _holds_policy = False

    @property
    def _adapts_start(self) -> bool:
        return True

    @property
    def _units(self) -> np.ndarray | None:
        return None if self._action_units is None else np.array(self._action_units)

    def _is_learning(self) -> bool:
        """Scripts freeze a model with a rate of zero, so the natural step obeys that one rate."""
        return self.lr_schedule(1.0) > 0

    def _moves_policy(self) -> bool:
        return self._is_learning() and not self._holds_policy

    def _setup_model(self) -> None:
        super()._setup_model()
        self.input_units = InputUnits()

    def _setup_new_model(self) -> None:
        """Set up a model for the constructor, and not for ``load``."""
        self._setup_model()
        scales_actions = self._adapts_start and self._recipe.scale_actions
        if scales_actions:
            initialization.scale_to_actions(self._network, self._initial_std())
        self._made_sizes = weight_sizes(self._network)
        if scales_actions and self._can_scale_actions():
            scales = self._action_scales()
            self._action_units = scales.half.tolist()
            self._search = asdict(StartSearch()) if scales.searched.any() else None
        elif "log_std_init" not in self.policy_kwargs:
            self._warn(diagnostics.noise_warnings(self._network))

    def _initial_std(self) -> float | None:
        return None if "log_std_init" in self.policy_kwargs else self._recipe.initial_std

    def _edits(self) -> Edits:
        return Edits.since(self._made_sizes, self._network, self._roles) if self._made_sizes else Edits(False, ())

    def _can_scale_actions(self) -> bool:
        return initialization.can_scale_actions(self._network, self._edits().untouched)

    # The scale of the actions

    def _action_scales(self) -> ActionScales:
        return ActionScales(cast(spaces.Box, self.action_space))

    def _is_searching(self) -> bool:
        if self._search is not None and not self._can_scale_actions():
            self._search = None
        return self._search is not None

    def _next_group_size(self) -> int:
        if self.env is not None and self._is_searching() and self._starts_for(self.env).takes_seeds:
            return start_search.GROUP_SIZE
        return self._group_size_in_use()

    def _group_size_in_use(self) -> int:
        return self.group_size or 1

    def _find_start(self, collector: Collecting, callback: BaseCallback) -> bool:
        """Play constant actions until the scale is found. Their steps count, and callbacks see them."""
        if not self._is_searching():
            return True
        if isinstance(collector, EpisodeCollector):
            return self._search_start(collector, callback)
        env = collector.env
        starts = self._starts_for(env)
        if not starts.takes_seeds:  # Nothing could then cut off an episode that never ends.
            self._search = None
            return True
        player = EpisodeCollector(env, collector.stepper.observations, fresh=not any(collector.mid_episode))
        player.rests = False  # As in PPO, num_timesteps stays a multiple of the number of environments.
        goes_on = self._search_start(player, callback)
        starts.regroup(self._next_group_size())
        if env.num_envs > 1 or any(player.mid_episode):  # Several environments may stand at the same start.
            with starts.active(in_turn=True):
                self._last_obs = cast(np.ndarray, env.reset())
        self._collector_for(env, was_reset=True)
        return goes_on

    def _search_start(self, collector: EpisodeCollector, callback: BaseCallback) -> bool:
        while self._search is not None and self._is_searching():
            search = StartSearch(**self._search)
            goes_on = self._play_constant_actions(search, collector, callback)
            self._search = asdict(search) if search.scale is None else None
            if search.scale:
                self._start_at(search.scale)
            if not goes_on or self.num_timesteps >= self._last_step:
                return False
        return True

    def _play_constant_actions(self, search: StartSearch, collector: EpisodeCollector, callback: BaseCallback) -> bool:
        env = collector.env
        scales = self._action_scales()
        budget = self._known_life()
        search.suit(budget)
        actions = np.stack([scales.action(scale) for scale in search.scales()])
        starts = self._starts_for(env)
        starts.regroup(self._next_group_size())
        deal = Deal(
            len(actions),
            starts,
            self._episode_num,
            getattr(self, "episode_step_limit", DEFAULT_STEP_LIMIT),
            most_steps=self._last_step - self.num_timesteps,
            constant_actions=actions,
            longest=search.longest,
        )
        buffer = EpisodeBuffer()
        steps_before = self.num_timesteps
        # Actions that are far too large must leave no trace in what the policy will see.
        restore_statistics = statistics_restorer(env)
        with playing(self, collector, callback) as on_step:

            def with_own_rewards(step: Step) -> bool:
                goes_on = on_step is None or on_step(step)
                _undo_normalization(env, step)
                return goes_on

            goes_on = collector.collect(self._network, buffer, 1.0, deal, with_own_rewards, self._end_episode)
        restore_statistics()
        n_ended = next(number for number in range(len(actions) + 1) if number not in buffer.seeds)
        returns = buffer.returns[buffer.episode_starts][:n_ended].tolist()
        were_cut = search.longest in buffer.lengths
        search.add(returns, self.num_timesteps - steps_before, scales, budget, were_cut)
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

    # The units of the observations

    @contextmanager
    def _standardizing(self, steps: Episodes) -> Iterator[None]:
        """Begin a new model's first update by standardizing its inputs. If the update fails, that is undone."""
        if self._made_sizes is None:
            yield
            return
        edits = self._edits()
        self._came_trained |= edits.is_trained
        if not self._can_scale_actions():
            self._action_units = None
        with self._undone_on_error():
            if self._adapts_start:
                self._standardize(steps, edits)
            yield
        self._made_sizes = None

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        """The weights and the units that they are scaled for go back together."""
        with rolled_back_on_error(self._network.parameters()), ExitStack() as undo:
            undo.callback(setattr, self, "_action_units", self._action_units)
            undo.callback(setattr, self, "input_units", deepcopy(self.input_units))
            yield
            undo.pop_all()

    def _standardize(self, steps: Episodes, edits: Edits) -> None:
        recipe = self._recipe
        if recipe.scale_observations:
            gather_statistics(self._network, steps)  # A normalizer of the user's own comes before the layers.
            self.input_units.standardize(self._network, steps, recipe.input_std, recipe.range_floor, edits.untouched)

    def _follow_inputs(self, steps: Episodes) -> None:
        """Shrink the weights of any input that has come to vary much more."""
        if self.input_units.scaled_layers(self._network):
            with self.input_units.watching(self._network):
                evaluate_in_chunks(self._network, steps)
            self.input_units.follow(self._network, self._recipe.range_floor)

    def _scalings(self) -> list[Scaling]:
        return layer_scalings(self._network, self.input_units, self._recipe.input_std, self._units)

    # A rule

    def imitate(self: Model, rule: Any, n_steps: int = 20_000) -> Model:
        """Start the policy at a rule, with noise that suits the rule's actions and a baseline that is ready.

        :param rule: a function from one observation to one action, both in the task's own units, or a model with
            SB3's ``predict``
        :param n_steps: the steps that this plays in the model's environment. They do not count in ``num_timesteps``.
        """
        env = self._required_env()
        self._check_settings()
        self._require_statistics()
        self._sync_parameters()
        part = checks.count("n_steps", n_steps, least=2 * _N_PARTS) // _N_PARTS
        parameters = trainable(self._roles.actor)
        if not parameters:
            raise ValueError("The policy is frozen, so it cannot imitate a rule. Call policy.requires_grad_(True).")
        self._last_obs = None
        lessons = imitation.Lessons(rule, self._network, env)
        with evaluation_mode(self._network), self._undone_on_error():
            steps = lessons.play(part, by_rule=True)
            self._start_at_rule(steps)
            imitation.fit(self._network, parameters, steps, self._scalings())
            for _ in range(_N_CLONING_PARTS - 1):
                new_steps = lessons.play(part, by_rule=False)
                self._follow_inputs(new_steps)
                steps = Episodes.join([steps, new_steps])
                imitation.fit(self._network, parameters, steps, self._scalings())
        self._made_sizes = None
        self._search = None
        self._take_over_policy()
        self._ready_baseline((_N_PARTS - _N_CLONING_PARTS) * part)
        return self

    @torch.no_grad()
    def _start_at_rule(self, steps: Episodes) -> None:
        policy = self._network
        # The fit replaces whatever the actor has learned, so its weights count as new.
        new = {*self._edits().untouched, *self._roles.actor}
        if not self.input_units.state_dict():
            self._standardize(steps, Edits(False, new))
        noise = box_and_log_std(policy)
        if noise is None or policy.squash_output:
            return
        space, log_std = noise
        actions = steps.actions.numpy(force=True).reshape(len(steps.actions), -1)
        units = imitation.action_sizes(actions, space)
        self._action_units = units.tolist()
        if initialization.can_scale_actions(policy, new):
            initialization.shrink_actions(policy, actions.mean(0), np.zeros(len(units)), with_noise=False)
        if self._initial_std() and log_std.requires_grad:
            log_std.copy_(torch.as_tensor(np.log(imitation.NOISE * units)))

    def _take_over_policy(self) -> None:
        """Take note that the policy has learned from something other than this model's updates."""
        self._came_trained = True

    def _ready_baseline(self, n_steps: int) -> None:
        """Learn with the policy held still, and leave no trace in the counters or the logs."""
        silent = {"_logger": Logger(None, []), "_custom_logger": True, "verbose": 0, "_holds_policy": True}
        before = {name: vars(self)[name] for name in (*_COUNTERS, *silent) if name in vars(self)}
        vars(self).update(silent)
        try:
            self.learn(n_steps, log_interval=None)
        finally:
            for name in silent:
                del vars(self)[name]
            vars(self).update(before)


def _undo_normalization(env: VecEnv, step: Step) -> None:
    """``VecNormalize`` would measure each constant action's rewards in another unit."""
    normalizer = unwrap_vec_normalize(env)
    if normalizer and normalizer.norm_reward:
        step.rewards[:] = normalizer.get_original_reward()[step.indices].tolist()
