"""SB3's on-policy life cycle, as all our algorithms go through it."""

import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from copy import copy
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
import torch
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

from sb3_ev.algorithms.common import arguments, diagnostics
from sb3_ev.algorithms.common.automatic import Automatic
from sb3_ev.algorithms.common.description import Description
from sb3_ev.algorithms.common.log_throttle import LogThrottle
from sb3_ev.algorithms.common.saving import VersionedAlgorithm
from sb3_ev.algorithms.common.schedules import Progress
from sb3_ev.algorithms.common.setup_warnings import setup_warnings
from sb3_ev.policies.episodes import Episodes, entries, map_observations
from sb3_ev.policies.evaluation import evaluation_mode, gather_statistics, release_distribution
from sb3_ev.policies.kinds import Policy, is_maskable, uncompiled
from sb3_ev.policies.roles import ParameterRoles
from sb3_ev.rollout.callback_bridge import (
    CallbackBridge,
    CallbackLocals,
    advance_progress_bars,
    evaluate_with_masks,
    needs_steps,
    show_distribution,
)
from sb3_ev.rollout.collector import Collector, StepListener
from sb3_ev.rollout.envs.masks import check_masks, require_masks
from sb3_ev.rollout.envs.starts import SharedStarts
from sb3_ev.rollout.envs.steppers import Info
from sb3_ev.rollout.envs.wrapping import statistics_restorer, wrap_env
from sb3_ev.rollout.episode_collector import first_numbers
from sb3_ev.support import checks
from sb3_ev.support.threads import one_torch_thread

Model = TypeVar("Model", bound="Algorithm")
Collecting = TypeVar("Collecting", bound=Collector)
Buffer = TypeVar("Buffer")

#: What the policy's optimizer is built with where no algorithm uses it, since users' own code may.
PPO_LEARNING_RATE = 3e-4
KL_SCHEDULE = "the recipe's schedule, with its annealing and its scaling by the advantages' std"
#: Steps times parameters. Below this, an MLP's update loses more to waking threads than it gains from them.
_WORK_WORTH_SHARING = 10**9


class Algorithm(VersionedAlgorithm, Generic[Collecting, Buffer]):
    """Plays a batch, then updates. The policy, the settings and the environments are read anew for each batch."""

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {
        "MlpPolicy": ActorCriticPolicy,
        "CnnPolicy": ActorCriticCnnPolicy,
        "MultiInputPolicy": MultiInputActorCriticPolicy,
    }
    _collector_class: type[Collecting]
    _description: ClassVar[Description]
    max_updates: int | None = None
    target_kl: float | Schedule | None
    # SB3 types these for its own rollouts, a gradient that is always clipped, and settings that are never None.
    rollout_buffer: Buffer  # type: ignore[assignment]
    max_grad_norm: float | None  # type: ignore[assignment]
    n_steps = Automatic[int](lambda model: model._scheduled_n_steps())
    ent_coef = Automatic[float | Schedule](lambda model: model._scheduled_ent_coef())  # type: ignore[assignment]

    def __init__(
        self, policy: str | type[BasePolicy], env: GymEnv | str | None, unknown: dict[str, object], **settings: Any
    ) -> None:
        """:param settings: SB3's own"""
        arguments.refuse_unknown(type(self), unknown, arguments.argument_names(type(self)) if unknown else set())
        arguments.refuse_instance(policy)
        # SB3 requires all of these, and each algorithm has a use for only some.
        unused: dict[str, Any] = {
            "n_steps": None,
            "gae_lambda": 1.0,
            "vf_coef": 0.0,
            "learning_rate": PPO_LEARNING_RATE,
            "max_grad_norm": None,
        }
        unused |= {"use_sde": False, "sde_sample_freq": -1}
        settings |= {"policy": policy, "env": None if env is None else maybe_make_env(env, settings["verbose"])}
        super().__init__(_init_setup_model=False, **(unused | settings))
        #: How the latest batch was played and differentiated, with the reason if not by the fast path.
        self.sampling_path: str | None = None
        self.gradient_path: str | None = None
        self._collector: Collecting | None = None
        self._starts: SharedStarts | None = None
        #: The step at which the present call to ``learn`` is to end.
        self._last_step = math.inf
        self._roles = ParameterRoles()
        self._unwatched = False
        self._warned: set[str] = set()
        self._flat_rewards, self._next_diagnosis = diagnostics.FlatRewards(), 0
        #: The baseline's parameters that only real steps have shown to be its own.
        self._found_baseline: list[str] = []
        #: Over the model's whole life, whatever ``reset_num_timesteps`` does.
        self._steps_learned = 0
        #: Those of calls to ``learn`` that were cut short, and that the present call goes on from.
        self._resumed_steps = 0
        self._usual_advantage_std: float | None = None
        #: The ``recipe`` argument as it was last read.
        self._recipe_read: object = ...

    # Set-up

    _wrap_env = staticmethod(wrap_env)

    @property
    def _network(self) -> Policy:
        return uncompiled(self.policy)

    def _get_policy_from_name(self, policy_name: str) -> type[BasePolicy]:
        return arguments.policy_named(policy_name, self.policy_aliases)

    def _check_settings(self) -> None:
        """Runs at set-up, after ``load`` and before each batch."""
        arguments.check_settings(self)
        if self.recipe != self._recipe_read:
            self._recipe = self._recipe_class.with_changes(self.recipe)
            self._recipe_read = copy(self.recipe)

    def _setup_model(self) -> None:
        if not hasattr(self, "observation_space"):
            raise ValueError(f"{self._algorithm} needs an environment: pass one, or its id, as env.")
        self._migrate()
        self._check_settings()
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        make_policy: Callable[..., BasePolicy] = self.policy_class
        policy = make_policy(self.observation_space, self.action_space, self.lr_schedule, **self.policy_kwargs)
        self.policy = cast(Policy, policy.to(self.device))
        self._maybe_recommend_cpu()
        self._roles = ParameterRoles.of(self.policy, self._found_baseline)
        if self.env is not None and is_maskable(self.policy_class):
            require_masks(self.env)

    def _setup_new_model(self) -> None:
        """As ``_setup_model``, for the constructor and not for ``load``."""
        self._setup_model()
        self._warn_of_noise()

    def _warn_of_noise(self) -> None:
        if "log_std_init" not in self.policy_kwargs:
            self._warn(diagnostics.noise_warnings(self._network))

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
        if self.env is None:
            raise ValueError("This model has no environment. Pass env to load, or call set_env.")
        self._check_settings()
        checks.number("total_timesteps", total_timesteps)
        if not self._takes_up_episodes(self.env):
            self._last_obs = None
        if reset_num_timesteps or not self._current_progress_remaining:
            self._resumed_steps = 0
        elif self._steps_learned:  # The last call was cut short, so this one is the rest of it.
            self._resumed_steps += self.num_timesteps - self._num_timesteps_at_start
        resets = reset_num_timesteps or self._last_obs is None
        with self._first_reset(self.env, 0 if reset_num_timesteps else self._episode_num):
            total_timesteps, callback = super()._setup_learn(
                total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar
            )
        if resets:
            self._start_over(self.env)
        self._collector_for(self.env)
        self._warned = set()
        self._warn([*setup_warnings(self.env, self._network, callback), *self._setup_warnings()])
        if is_maskable(type(self._network)):
            evaluate_with_masks(callback)
        for name, replaced in self._replaced_schedules().items():
            if self._is_given(name):
                self.logger.info(f"{name} is used as given, in place of {replaced}.")
        return total_timesteps, callback

    @contextmanager
    def _first_reset(self, env: VecEnv, first_env: int) -> Iterator[None]:
        """The reset that begins a call to ``learn`` gives the first episodes their starts."""
        starts = self._starts_for(env)
        starts.regroup(self._first_group_size())
        starts.upcoming = first_numbers(first_env, env.num_envs)
        with starts.active():
            yield

    def _first_group_size(self) -> int:
        return self._group_size_in_use()

    def _group_size_in_use(self) -> int:
        """How many episodes of the next batch share each start."""
        return 1

    def _starts_for(self, env: VecEnv) -> SharedStarts:
        if self._starts is None or self._starts.env is not env:
            self._untie()
            self._starts = SharedStarts(env, self.device)
        return self._starts

    def _untie(self) -> None:
        if self._starts is not None:
            self._starts.untie()

    def _warn(self, messages: Iterable[str]) -> None:
        """Each once in a call to ``learn``."""
        for message in messages:
            if message not in self._warned:
                self._warned.add(message)
                warnings.warn(message, stacklevel=4)  # The user's own call.

    @abstractmethod
    def _replaced_schedules(self) -> dict[str, str]:
        """For each argument that a number takes off its schedule, what that schedule holds."""

    @abstractmethod
    def _setup_warnings(self) -> list[str]:
        """Warnings for this algorithm alone. A callback may bring one about, so each batch asks again."""

    def _takes_up_episodes(self, env: VecEnv) -> bool:
        """Whether a call to ``learn`` with ``reset_num_timesteps=False`` goes on where the last one stopped."""
        return True

    # Playing

    @abstractmethod
    def _scheduled_n_steps(self) -> int:
        """The steps of each environment in the next batch, or about so many if it is whole episodes."""

    def _scheduled_ent_coef(self) -> float:
        return 0.0

    def _is_given(self, name: str) -> bool:
        return vars(self)[name] is not None

    def _value_now(self, name: str, automatic: float = 0.0) -> float:
        """A setting that is a number, a function of the progress remaining, or None for ``automatic``."""
        given = vars(self)[name]
        return automatic if given is None else checks.rate_at(name, given, self._current_progress_remaining)

    def _attach(self, env: VecEnv, fresh: bool) -> None:
        """Start in environments that may hold another task."""
        assert self._last_obs is not None
        self._collector = self._collector_class(env, self._last_obs, fresh)

    def _start_over(self, env: VecEnv) -> None:
        """Go on from ``_last_obs``, which a reset has just returned."""
        if self._collector is None or self._collector.env is not env:
            self._attach(env, fresh=True)
        else:
            assert self._last_obs is not None
            self._collector.start_over(self._last_obs)

    def _collector_for(self, env: VecEnv) -> Collecting:
        if self._last_obs is None:
            self._last_obs = env.reset()  # type: ignore[assignment]
            self._start_over(env)
        elif self._collector is None or self._collector.env is not env:
            self._attach(env, fresh=False)
        elif not all(map(_same, entries(self._last_obs), entries(self._collector.stepper.observations))):
            # As in SB3, whoever resets the environments leaves the result in _last_obs.
            self._start_over(env)
        assert self._collector is not None
        return self._collector

    def collect_rollouts(  # type: ignore[override]
        self, env: VecEnv, callback: BaseCallback, rollout_buffer: Buffer, n_rollout_steps: int | None = None
    ) -> bool:
        """Play one batch. False if a callback stopped it."""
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
            with self._playing(collector, callback) as on_step:
                finished = self._collect(collector, rollout_buffer, n_rollout_steps, on_step)
        advance_progress_bars(callback, self.num_timesteps - self._num_timesteps_at_start)
        if finished:
            callback.update_locals(self._locals_at_rollout_end())
            show_distribution(callback)
            callback.on_rollout_end()
        if needs_steps(callback):
            self._warn(self._setup_warnings())
        return finished

    @contextmanager
    def _playing(self, collector: Collector, callback: BaseCallback) -> Iterator[StepListener | None]:
        """Keeps the model's counts in step with a collector, and gives what shows its steps to the callback."""
        offset = self.num_timesteps - collector.n_steps
        restore_statistics = statistics_restorer(collector.env)
        is_broken = False
        try:
            yield CallbackBridge(self, collector, callback) if needs_steps(callback) else None
        except checks.NotFiniteError:
            # The next batch starts from a reset, with the statistics that VecNormalize had before this one.
            is_broken = True
            restore_statistics()
            raise
        finally:
            collector.stepper.publish()
            self.num_timesteps = offset + collector.n_steps
            self._last_obs = None if is_broken else map_observations(np.array, collector.stepper.observations)
            self._last_episode_starts = np.logical_not(collector.mid_episode)
        self._report_path("sampling_path", collector.sampler.path)

    def _locals_at_rollout_end(self) -> dict[str, object]:
        return {}

    @abstractmethod
    def _collect(
        self, collector: Collecting, buffer: Buffer, n_rollout_steps: int | None, on_step: StepListener | None
    ) -> bool:
        """Fill the buffer, unless ``on_step`` returns False."""

    def _find_start(self, collector: Collecting, callback: BaseCallback) -> bool:
        """Play whatever comes before a new policy's first batch. False if the call to ``learn`` is to end there."""
        return True

    @property
    def _steps_left(self) -> float:
        return self._last_step - self.num_timesteps

    def _end_episode(self, info: Info) -> None:
        self._episode_num += 1
        self._update_info_buffer([info], np.ones(1, dtype=bool))

    # Learning

    def _progress(self, n_steps: int) -> Progress:
        """Where the model stands once it has learned from this batch."""
        done = 1 - self._current_progress_remaining
        call_steps = self._resumed_steps + self.num_timesteps - self._num_timesteps_at_start
        return Progress(self._steps_learned + n_steps, call_steps, done)

    @contextmanager
    def _computing(self, n_steps: int, sampling_path: str | None) -> Iterator[None]:
        """Passes over a batch are those of the policy that played, whatever mode a callback has left it in."""
        is_small = sampling_path == "numpy" and n_steps * self._roles.size < _WORK_WORTH_SHARING
        with one_torch_thread(is_small), evaluation_mode(self._network):
            yield

    def _report_path(self, name: str, path: str) -> None:
        if self.verbose >= 1 and path != getattr(self, name):
            self.logger.info(f"{name}: {path}")
        setattr(self, name, path)

    def _finish_update(self, metrics: dict[str, float], steps: Episodes, rewards: np.ndarray) -> None:
        if not self._unwatched and self._n_updates >= self._next_diagnosis:
            metrics |= diagnostics.metrics(self._network, steps)
            self._next_diagnosis = self._n_updates + diagnostics.EVERY
        self._warn(self._flat_rewards.warnings(rewards, self.ep_info_buffer or ()))
        self._n_updates += 1
        self._steps_learned += len(rewards)
        gather_statistics(self._network, steps)
        if isinstance(log_std := getattr(self._network, "log_std", None), torch.Tensor):
            metrics["train/std"] = log_std.exp().mean().item()
        for key, value in metrics.items():
            if math.isfinite(value):
                self.logger.record(key, value)
        self.logger.record("train/n_updates", self._n_updates, exclude="tensorboard")

    def _learning(self) -> AbstractContextManager[None]:
        """Surrounds the batches of a call to ``learn``."""
        return nullcontext()

    @contextmanager
    def _budgeted(self, last_step: float) -> Iterator[None]:
        """However a call ends, its environments get their own noise back."""
        self._last_step = last_step
        try:
            yield
        except BaseException:
            with suppress(OSError, EOFError):  # A worker process may be what failed.
                self._untie()
            raise
        finally:
            self._last_step = math.inf
        self._untie()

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
        assert self.env is not None
        max_updates = self.max_updates or math.inf
        iteration = 0
        callback.on_training_start(CallbackLocals(locals()), globals())
        finished = self.num_timesteps >= total_timesteps
        with self._budgeted(total_timesteps), self._learning():
            while not finished and self.collect_rollouts(self.env, callback, self.rollout_buffer):
                iteration += 1
                progress = max(self.num_timesteps / total_timesteps, iteration / max_updates)
                finished = progress >= 1
                self._current_progress_remaining = max(0.0, 1.0 - progress)
                # The variance metrics cost two passes, so an update that nobody will look at goes without.
                self._unwatched = not (throttle.is_read(iteration) or finished or needs_steps(callback))
                try:
                    self.train()
                finally:
                    self._unwatched = False
                callback.update_locals({"iteration": iteration})
                throttle.after_update(iteration, finished)
                show_distribution(callback)
        throttle.finish(iteration)
        callback.on_training_end()
        release_distribution(self._network)
        return self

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

    # Saving

    def _excluded_save_params(self) -> list[str]:
        derived = [
            "_collector",
            "_starts",
            "_last_step",
            "_recipe",
            "_recipe_read",
            "_roles",
            "_unwatched",
            "_warned",
            "_flat_rewards",
            "_next_diagnosis",
            "sampling_path",
            "gradient_path",
        ]
        return [*super()._excluded_save_params(), *derived]

    def __getstate__(self) -> dict[str, object]:
        # The fast sampler holds views of this very model's weights. Log files are opened anew by the next learn.
        state = vars(self) | {"_collector": None, "_starts": None}
        if not self._custom_logger:
            state.pop("_logger", None)
        return state


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(first, second, equal_nan=np.asarray(first).dtype.kind == "f")
