"""All our algorithms go through SB3's on-policy life cycle as this module has it: set up, play a batch, train."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
from stable_baselines3.common.base_class import maybe_make_env
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import (
    ActorCriticCnnPolicy,
    ActorCriticPolicy,
    BasePolicy,
    MultiInputActorCriticPolicy,
)
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, Schedule
from stable_baselines3.common.vec_env import VecEnv

from sb3_ev.algorithms.common import arguments, diagnostics, schedules
from sb3_ev.algorithms.common.arguments import Automatic
from sb3_ev.algorithms.common.description import Description
from sb3_ev.algorithms.common.logs import LogThrottle, record_update
from sb3_ev.algorithms.common.saving import VersionedAlgorithm
from sb3_ev.algorithms.common.schedules import Clock
from sb3_ev.policies.episodes import Episodes, entries
from sb3_ev.policies.evaluation import evaluation_mode, gather_statistics, release_distribution
from sb3_ev.policies.kinds import Policy, is_maskable, uncompiled
from sb3_ev.policies.roles import ParameterRoles
from sb3_ev.rollout import callback_bridge as bridge
from sb3_ev.rollout.collector import Collector, StepListener
from sb3_ev.rollout.envs.masks import check_masks, require_masks
from sb3_ev.rollout.envs.starts import SharedStarts, require_seeded_resets
from sb3_ev.rollout.envs.steppers import Info
from sb3_ev.rollout.envs.wrapping import wrap_env
from sb3_ev.rollout.episode_collector import first_numbers
from sb3_ev.support import checks
from sb3_ev.support.threads import one_torch_thread

Model = TypeVar("Model", bound="Algorithm")
Collecting = TypeVar("Collecting", bound=Collector)
Buffer = TypeVar("Buffer")

#: The policy's optimizer is built with this where no algorithm uses it, since users' own code may.
PPO_LEARNING_RATE = 3e-4
#: SB3 requires all of these, and each algorithm has a use for only some.
_UNUSED_SETTINGS: dict[str, Any] = {
    "n_steps": None,
    "gae_lambda": 1.0,
    "vf_coef": 0.0,
    "learning_rate": PPO_LEARNING_RATE,
    "max_grad_norm": None,
    "use_sde": False,
    "sde_sample_freq": -1,
}
#: Below so many steps times parameters, an MLP's update loses more to waking threads than it gains from them.
_WORK_WORTH_SHARING = 10**9


class Algorithm(VersionedAlgorithm, Generic[Collecting, Buffer]):
    """An algorithm plays a batch and trains. It reads its policy, settings and environments anew for each batch."""

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "MlpPolicy": ActorCriticPolicy,
        "CnnPolicy": ActorCriticCnnPolicy,
        "MultiInputPolicy": MultiInputActorCriticPolicy,
    }
    _unsaved: ClassVar[tuple[str, ...]] = (
        *("_collector", "_starts", "_last_step", "_recipe", "_recipe_read", "_roles", "_unwatched", "_warn"),
        *("sampling_path", "gradient_path"),
    )
    _collector_class: type[Collecting]
    _description: ClassVar[Description]
    _wrap_env = staticmethod(wrap_env)
    max_updates: int | None = None
    group_size: int | None = 1
    target_kl: float | Schedule | None
    # SB3 types these for its own rollouts, a gradient that is always clipped, and settings that are never None.
    rollout_buffer: Buffer  # type: ignore[assignment]
    max_grad_norm: float | None  # type: ignore[assignment]
    n_steps = Automatic[int](lambda model: model._scheduled_n_steps())
    ent_coef = Automatic[float | Schedule](lambda model: model._scheduled_ent_coef(model._clock()))  # type: ignore[assignment]

    def __init__(
        self, policy: str | type[BasePolicy], env: GymEnv | str | None, unknown: dict[str, object], **settings: Any
    ) -> None:
        """Refuse the ``unknown`` arguments, and pass the ``settings`` on to SB3."""
        arguments.refuse_unknown(type(self), unknown, arguments.argument_names(type(self)) if unknown else set())
        arguments.refuse_instance(policy)
        settings |= {"policy": policy, "env": None if env is None else maybe_make_env(env, settings["verbose"])}
        super().__init__(_init_setup_model=False, **(_UNUSED_SETTINGS | settings))
        #: These say how the latest batch was played and differentiated, with the reason if not by the fast path.
        self.sampling_path: str | None = None
        self.gradient_path: str | None = None
        self._collector: Collecting | None = None
        self._starts: SharedStarts | None = None
        #: The present call to ``learn`` is to end at this step.
        self._last_step = math.inf
        self._roles = ParameterRoles()
        #: Only real steps have shown these parameters to be the baseline's own.
        self._found_baseline: list[str] = []
        #: This is the ``recipe`` argument as it was last read.
        self._recipe_read: object = ...
        self._warn = diagnostics.WarnOnce()
        self._unwatched = False
        # The clock is made from these.
        self._steps_learned = 0
        self._share_done = 0.0
        self._longest_call = 0.0

    # Set-up

    @property
    def _network(self) -> Policy:
        return uncompiled(self.policy)

    def _get_policy_from_name(self, policy_name: str) -> type[BasePolicy]:
        return arguments.policy_named(policy_name, self.policy_aliases)

    def _check_settings(self) -> None:
        """Check the settings. This runs at set-up, after ``load`` and before each batch."""
        arguments.check_settings(self)
        if self.recipe != self._recipe_read:
            self._recipe = self._recipe_class.with_changes(self.recipe)
            self._recipe_read = copy(self.recipe)
        if (self.group_size or 1) > 1 and self.env is not None and not self._starts_for(self.env).takes_seeds:
            require_seeded_resets(self.env)

    def _setup_model(self) -> None:
        if not hasattr(self, "observation_space"):
            raise ValueError(f"{self._algorithm} needs an environment: pass one, or its id, as env.")
        self.device = vars(self).pop("_loading_to", self.device)
        self._check_settings()
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        make_policy: Callable[..., BasePolicy] = self.policy_class
        policy = make_policy(self.observation_space, self.action_space, self.lr_schedule, **self.policy_kwargs)
        self.policy = cast(Policy, policy.to(self.device))
        self._maybe_recommend_cpu()
        self._roles = ParameterRoles.of(self.policy, self._found_baseline)
        self.flat_rewards = diagnostics.FlatRewards()
        if self.env is not None and is_maskable(self.policy_class):
            require_masks(self.env)

    def _sync_parameters(self, steps: Episodes | None = None) -> None:
        """Take note of a new policy or layer, and of a branch that only these steps reach."""
        roles = self._roles.updated(self._network)
        self._roles = roles if steps is None else roles.refined(self._network, steps)
        if self._roles is not roles:
            baseline = set(self._roles.baseline)
            self._found_baseline = [name for name, each in self._network.named_parameters() if each in baseline]

    def _setup_learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        reset_num_timesteps: bool = True,
        tb_log_name: str = "run",
        progress_bar: bool = False,
    ) -> tuple[int, BaseCallback]:
        env = self._required_env()
        self._check_settings()
        self._longest_call = max(self._longest_call, checks.number("total_timesteps", total_timesteps))
        resets = reset_num_timesteps or self._last_obs is None
        # The reset in SB3's set-up gives the first episodes their starts.
        starts = self._starts_for(env)
        starts.regroup(self._next_group_size())
        starts.upcoming = first_numbers(0 if reset_num_timesteps else self._episode_num, env.num_envs)
        with starts.active():
            total_timesteps, callback = super()._setup_learn(
                total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar
            )
        self._collector_for(env, resets)
        self._warn = diagnostics.WarnOnce()
        self._warn([*diagnostics.setup_warnings(env, self._network, callback), *self._setup_warnings()])
        if is_maskable(type(self._network)):
            bridge.evaluate_with_masks(callback)
        return total_timesteps, callback

    def _required_env(self) -> VecEnv:
        if self.env is None:
            raise ValueError("This model has no environment. Pass env to load, or call set_env.")
        return self.env

    @abstractmethod
    def _setup_warnings(self) -> list[str]:
        """Return this algorithm's own warnings. A callback may bring one about, so each batch asks again."""

    # Settings and their schedules

    @abstractmethod
    def _scheduled_n_steps(self) -> int:
        """Return the steps of each environment in the next batch, or about so many if it is whole episodes."""

    @abstractmethod
    def _scheduled_ent_coef(self, clock: Clock) -> float: ...

    def _is_given(self, name: str) -> bool:
        return vars(self)[name] is not None

    def _value_now(self, name: str, automatic: float = 0.0) -> float:
        """Read a setting that is a number, a function of the progress remaining, or None for ``automatic``."""
        given = vars(self)[name]
        return automatic if given is None else checks.rate_at(name, given, self._current_progress_remaining)

    def _clock(self, n_steps: int = 0) -> Clock:
        """Return where the model stands, or will stand once it has learned from a batch of so many steps."""
        steps = self._steps_learned + n_steps
        if not n_steps:
            return Clock(steps, self._share_done)
        remaining = self._current_progress_remaining
        steps_left = self.num_timesteps * remaining / (1 - remaining) if remaining < 1 else math.inf
        return Clock(steps, self._share_of_plan(steps, steps + steps_left, max(self._longest_call, n_steps)))

    def _share_of_plan(self, steps: int, last_step: float, longest_call: float) -> float:
        return steps / schedules.planned_steps(last_step, longest_call)

    def _known_life(self) -> int:
        """Return the steps that the model will have learned from when the present call ends."""
        return self._steps_learned + max(self._total_timesteps - self.num_timesteps, 0)

    # Playing

    @abstractmethod
    def _next_group_size(self) -> int:
        """Return how many of the next episodes share each start."""

    def _starts_for(self, env: VecEnv) -> SharedStarts:
        if self._starts is None or self._starts.env is not env:
            if self._starts is not None:
                self._starts.untie()
            self._starts = SharedStarts(env, self.device)
        return self._starts

    def _attach(self, env: VecEnv, fresh: bool) -> None:
        """Start in environments that may hold another task."""
        assert self._last_obs is not None
        self._collector = self._collector_class(env, self._last_obs, fresh)

    def _collector_for(self, env: VecEnv, was_reset: bool = False) -> Collecting:
        if self._last_obs is None:
            self._last_obs = cast(np.ndarray, env.reset())
            was_reset = True
        collector = self._collector
        if collector is None or collector.env is not env:
            self._attach(env, fresh=was_reset)
        elif was_reset or not all(map(_same, entries(self._last_obs), entries(collector.stepper.observations))):
            # As in SB3, whoever resets the environments leaves the result in _last_obs.
            collector.start_over(self._last_obs)
        assert self._collector is not None
        return self._collector

    def collect_rollouts(  # type: ignore[override]
        self, env: VecEnv, callback: BaseCallback, rollout_buffer: Buffer, n_rollout_steps: int | None = None
    ) -> bool:
        """Play one batch. Return False if a callback stopped it."""
        self.policy.set_training_mode(False)
        callback.locals.pop("values", None)  # The last rollout's would hide each step's.
        callback.update_locals({"self": self, "env": env, "callback": callback, "rollout_buffer": rollout_buffer})
        callback.update_locals({"n_rollout_steps": n_rollout_steps or self.n_steps})
        own_env = self.env is env
        callback.on_rollout_start()
        if own_env and self.env is not None:  # The callback may have called set_env.
            env = self.env
        self._check_settings()
        collector = self._collector_for(env)
        finished = self._find_start(collector, callback)
        if finished:
            with bridge.playing(self, collector, callback) as on_step:
                finished = self._collect(collector, rollout_buffer, n_rollout_steps, on_step)
            self._report_path("sampling_path", collector.sampler.path)
        bridge.advance_progress_bars(callback, self.num_timesteps - self._num_timesteps_at_start)
        if finished:
            callback.update_locals(self._locals_at_rollout_end())
            bridge.show_distribution(callback)
            callback.on_rollout_end()
        if bridge.needs_steps(callback):
            self._warn(self._setup_warnings())
        return finished

    @abstractmethod
    def _find_start(self, collector: Collecting, callback: BaseCallback) -> bool:
        """Play whatever comes before a new policy's first batch. Return False if ``learn`` is to end there."""

    @abstractmethod
    def _collect(
        self, collector: Collecting, buffer: Buffer, n_rollout_steps: int | None, on_step: StepListener | None
    ) -> bool:
        """Fill the buffer, unless ``on_step`` returns False."""

    def _locals_at_rollout_end(self) -> dict[str, object]:
        return {}

    def _end_episode(self, info: Info) -> None:
        self._episode_num += 1
        self._update_info_buffer([info], np.ones(1, dtype=bool))

    # Learning

    def learn(
        self: Model,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 1,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Model:
        """Train as SB3 does. The last episodes or the last batch are played to their end, past ``total_timesteps``.

        :param log_interval: log every so many updates, and after the last; None never logs. At 1,
            files get every update and the console gets one every two seconds.
        """
        throttle = LogThrottle(self, log_interval)
        tb_log_name = tb_log_name or self._algorithm
        total_timesteps, callback = self._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar
        )
        max_updates = self.max_updates or math.inf
        iteration = 0
        callback.on_training_start(bridge.CallbackLocals(locals()), globals())
        finished = self.num_timesteps >= total_timesteps
        with self._learning_until(total_timesteps):
            while not finished and self.collect_rollouts(self._required_env(), callback, self.rollout_buffer):
                iteration += 1
                progress = max(self.num_timesteps / total_timesteps, iteration / max_updates)
                finished = progress >= 1
                self._current_progress_remaining = max(0.0, 1.0 - progress)
                # The variance metrics cost two passes, so an update that nobody will look at goes without.
                self._unwatched = not (throttle.is_read(iteration) or finished or bridge.needs_steps(callback))
                self.train()
                callback.update_locals({"iteration": iteration})
                throttle.after_update(iteration, finished)
                bridge.show_distribution(callback)
        throttle.finish(iteration)
        callback.on_training_end()
        release_distribution(self._network)
        return self

    @contextmanager
    def _learning_until(self, last_step: float) -> Iterator[None]:
        """Surround the batches of a call. However it ends, its environments get their own noise back."""
        self._last_step = last_step
        try:
            yield
        finally:
            self._last_step = math.inf
            self._unwatched = False
            if self._starts is not None:
                with suppress(OSError, EOFError):  # A worker process may be what failed.
                    self._starts.untie()

    @contextmanager
    def _computing(self, n_steps: int, sampling_path: str | None) -> Iterator[None]:
        """Make passes over a batch those of the policy that played, whatever mode a callback has left it in."""
        is_small = sampling_path == "numpy" and n_steps * self._roles.size < _WORK_WORTH_SHARING
        with one_torch_thread(is_small), evaluation_mode(self._network):
            yield

    def _report_path(self, name: str, path: str) -> None:
        if self.verbose >= 1 and path != getattr(self, name):
            self.logger.info(f"{name}: {path}")
        setattr(self, name, path)

    def _finish_update(self, clock: Clock, metrics: dict[str, float], steps: Episodes) -> None:
        """Move the clock on, and log the update."""
        if not self._unwatched and self._n_updates % diagnostics.EVERY == 0:
            metrics |= diagnostics.metrics(self._network, steps)
        self._warn(self.flat_rewards.warnings())
        self._n_updates += 1
        self._steps_learned = clock.steps
        self._share_done = clock.done
        gather_statistics(self._network, steps)
        record_update(self, metrics)

    def predict(
        self,
        observation: np.ndarray | dict[str, np.ndarray],
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """Choose actions as SB3 does. A maskable policy also takes ``action_masks``."""
        if action_masks is None:
            return super().predict(observation, state, episode_start, deterministic)
        if not is_maskable(type(self._network)):
            raise ValueError("This policy cannot obey action_masks. Train with 'MaskableMlpPolicy'.")
        masks = check_masks(action_masks, self.action_space)
        predict: Callable[..., tuple[np.ndarray, tuple[np.ndarray, ...] | None]] = self._network.predict
        return predict(observation, state, episode_start, deterministic, action_masks=masks)


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(first, second, equal_nan=np.asarray(first).dtype.kind == "f")
