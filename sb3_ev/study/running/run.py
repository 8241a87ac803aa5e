"""This module trains one run of a study. It touches no disk, so a run can execute on any machine."""

import argparse
import importlib
import platform
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass, field
from importlib.metadata import version
from statistics import fmean
from typing import SupportsFloat, cast

import cloudpickle
import gymnasium as gym
import torch
from rl_zoo3 import ALGOS
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import unwrap_wrapper
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv

from sb3_ev import __version__, gradient_variance, zoo
from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.base import Algorithm
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.evaluation.actors import Actor
from sb3_ev.evaluation.playing import Course, count_listed
from sb3_ev.rollout.callback_bridge import RolloutCallback
from sb3_ev.study.methods import is_episodic
from sb3_ev.study.storage.folder import RunFacts
from sb3_ev.support.threads import one_torch_thread
from sb3_ev.variance.player import own_random_numbers
from sb3_ev.variance.probe import probe_seed
from sb3_ev.zoo.manager import Manager

GOAL_WINDOW = 20
#: A Monitor's report has the reward as ``r``, and the environment's number as ``env``.
Episode = Mapping[str, float]
# Runs seed the process's global generators, so a worker with several threads takes them one by one.
_ONE_AT_A_TIME = threading.Lock()
#: The probe and the evaluation play in up to so many environments at once.
_MOST_ENVS = 10
#: A held-out episode may take the run's whole budget, or else so many steps.
_LEAST_STEP_LIMIT = 10_000


class ReportEveryEpisode(gym.Wrapper):
    """This wrapper reports the episodes that a Monitor misses, since Zoo puts it beneath a file's wrappers.

    A wrapper may end an episode before the Monitor does, or drop its report. It may also end only a life, and
    go on with the game. What tells them apart is whether the next reset reaches the Monitor, so it is made at once.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._monitor = cast(Monitor | None, unwrap_wrapper(env, Monitor))
        self._next_start: tuple[object, dict[str, object]] | None = None

    def step(self, action: object) -> tuple[object, SupportsFloat, bool, bool, dict[str, object]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if (terminated or truncated) and "episode" not in info and self._monitor:
            observation = deepcopy(observation)
            info = dict(info)
            rewards = self._monitor.rewards
            self._next_start = self.env.reset()
            if self._monitor.rewards is not rewards:
                info["episode"] = {"r": sum(rewards), "l": len(rewards), **self._monitor.current_reset_info}
        return observation, reward, terminated, truncated, info

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[object, dict[str, object]]:
        start = self._next_start
        self._next_start = None
        return start if start and seed is None and not options else self.env.reset(seed=seed, options=options)


def number_the_environments(env: VecEnv) -> None:
    """Have each episode's report say which environment played it. A Monitor adds its reset info to every report."""
    for index, reset_info in enumerate(env.get_attr("current_reset_info")):
        reset_info["env"] = index


class Goal:
    """A goal is reached when the latest episodes, 20 or more, average its reward.

    Environments that start together end their short episodes first and their long ones last. So the window
    holds only whole batches of episodes, or where batches cut episodes, reaches back to every environment's latest.
    """

    def __init__(self, reward: float, n_envs: int, whole_batches: bool) -> None:
        self.reward = reward
        self.reached = False
        self._whole_batches = whole_batches and n_envs > 1
        self._n_envs = 1 if whole_batches else n_envs
        self._window: deque[list[Episode]] = deque()

    def add(self, episodes: list[Episode]) -> None:
        for group in [episodes] if self._whole_batches else [[episode] for episode in episodes]:
            self._window.append(group)
            while self._is_enough(list(self._window)[1:]):
                self._window.popleft()
            if self._is_enough(list(self._window)):
                self.reached |= fmean(each["r"] for group in self._window for each in group) >= self.reward

    def _is_enough(self, groups: list[list[Episode]]) -> bool:
        players = [episode.get("env") for group in groups for episode in group]
        # A VecMonitor writes reports of its own, which name no environment.
        return len(players) >= GOAL_WINDOW and (None in players or len(set(players)) >= self._n_envs)


@dataclass(frozen=True)
class Run:
    env: str
    #: This names its folder, and its row in the tables.
    method: str
    algo: str
    hyperparams: Settings
    recipe_version: int | None
    #: The spec is pickled by value, so that an environment registered in a script reaches the workers.
    env_spec: bytes
    gym_packages: tuple[str, ...]
    device: str
    #: This gives environment i the seed s + i, so that neighbouring seeds share all environments but one.
    overlapping_seeds: bool
    probes: int
    probe_episodes: int
    goal: float | None
    #: The finished model is judged on so many held-out scenarios.
    eval_episodes: int
    seed: int = 0


@dataclass
class Result:
    """A result holds a run's curves and the facts about it, or else the error that ended it."""

    rows: list[dict[str, float]] = field(default_factory=list)
    facts: RunFacts = field(default_factory=dict)
    error: str | None = None
    traceback: str = ""

    @classmethod
    def failure(cls, error: BaseException) -> "Result":
        message = "".join(traceback.format_exception_only(error)).strip()
        return cls(error=message, traceback="".join(traceback.format_exception(error)))


class _GoalReachedError(Exception):
    pass


class _Recorder(RolloutCallback):
    """The recorder keeps a row per update. The clock stands still while it probes."""

    def __init__(self, run: Run, probe_env: VecEnv | None) -> None:
        super().__init__()
        self.run = run
        self.probe_env = probe_env
        self.rows: list[dict[str, float]] = []
        self.goal: Goal | None = None
        self._rewards: list[float] = []
        self._n_updates = self._next_probe = 0

    def _on_training_start(self) -> None:
        if self.run.goal is not None:
            number_the_environments(self.training_env)
            self.goal = Goal(self.run.goal, self.training_env.num_envs, whole_batches=is_episodic(self.run.algo))
        self._start = time.perf_counter()

    def _on_rollout_end(self) -> None:
        self._read_episodes()
        self._n_updates += 1

    def _on_rollout_start(self) -> None:
        self._add_row()

    def _on_training_end(self) -> None:
        self._add_row(last=True)

    def _read_episodes(self) -> None:
        finished = self.model.ep_info_buffer
        if not finished:
            return
        episodes = list(finished)
        finished.clear()
        self._rewards += [float(episode["r"]) for episode in episodes]
        if self.goal:
            self.goal.add(episodes)
            if self.goal.reached:
                self._add_row(last=True)
                raise _GoalReachedError

    def _add_row(self, last: bool = False) -> None:
        now = time.perf_counter()
        steps = self.model.num_timesteps
        settings = self.run.hyperparams
        row = {"update": self._n_updates, "timesteps": steps, "seconds": now - self._start}
        if self._rewards:
            row |= {"episodes": len(self._rewards), "reward": fmean(self._rewards)}
        due = steps * self.run.probes // settings["n_timesteps"]
        if settings.get("max_updates"):
            due = max(due, self._n_updates * self.run.probes // settings["max_updates"])
        due = min(due, self.run.probes)
        if self.probe_env is not None and due >= self._next_probe:
            seed = probe_seed(self.run.seed, steps)
            row |= gradient_variance(self.model, self.probe_env, self.run.probe_episodes, seed=seed)._asdict()
            row["probe"] = due
            self._next_probe = due + 1
            self._start += time.perf_counter() - now
        if last or self._rewards or "probe" in row:
            self.rows.append(row)
        self._rewards = []


class _PeerRecorder(_Recorder):
    """A peer's rollouts can be long, and its goal must not wait for the end of one."""

    def _on_step(self) -> bool:
        self._read_episodes()
        return True


@contextmanager
def prepared(run: Run) -> Iterator[tuple[BaseAlgorithm, list[BaseCallback], Callable[[int], VecEnv]]]:
    """Yield the model, its callbacks and a maker of further environments, all as ``sb3-ev train`` has them."""
    zoo.register()
    for package in run.gym_packages:
        importlib.import_module(package)
    spec = cloudpickle.loads(run.env_spec)
    gym.registry[spec.id] = spec
    if run.device.startswith("cuda") and not torch.cuda.is_available():  # SB3 would take the CPU without a word.
        raise ValueError(f"The device is {run.device}, but torch finds no CUDA device here. Use --device cpu.")
    manager = Manager(argparse.Namespace(), run.algo, spec.id, log_folder="", seed=run.seed, verbose=0)
    settings, wrap, callbacks, manager.vec_env_wrapper = manager._preprocess_hyperparams(deepcopy(run.hyperparams))
    if run.recipe_version and run.recipe_version != ALGORITHMS[run.algo]._recipe_class.version:
        raise ValueError(
            f"The run needs version {run.recipe_version} of {run.algo}'s recipe, which this process lacks. "
            "Install the same sb3-ev on every worker."
        )
    if wrap:
        manager.env_wrapper = lambda env: ReportEveryEpisode(wrap(env))
    with ExitStack() as cleanup:

        def make_envs(n_envs: int) -> VecEnv:
            return cleanup.enter_context(closing(manager.create_envs(n_envs, no_log=True)))

        env = make_envs(manager.n_envs)
        if settings.get("noise_type"):
            settings = manager._preprocess_action_noise(settings, settings, env)
        # The recorder empties this window as it goes, so it only has to hold one batch.
        settings["stats_window_size"] = 10**6
        model = ALGOS[run.algo](env=env, seed=run.seed, device=run.device, **settings)
        if not run.overlapping_seeds:
            env.seed(run.seed * env.num_envs)  # Environment i gets this plus i.
        yield model, callbacks, make_envs


def held_out_returns(run: Run, subject: str, policy: object, make_envs: Callable[[int], VecEnv]) -> list[float]:
    """Return a model's or a rule's returns in the scenarios that every run of the task shares."""
    with own_random_numbers(torch.device("cpu"), 0):  # A constructor may draw from the global generators.
        env = make_envs(min(run.eval_episodes, _MOST_ENVS))
    course = Course(env, min(run.eval_episodes, count_listed(env) or run.eval_episodes), has_lives=True)
    limit = max(run.hyperparams["n_timesteps"], _LEAST_STEP_LIMIT)
    return course.play(Actor(subject, policy, env), limit=limit).tolist()


def execute(run: Run, on_start: Callable[[], object] = lambda: None) -> Result:
    """Train on one torch thread. An error is returned, not raised."""
    with _ONE_AT_A_TIME, one_torch_thread():
        try:
            on_start()
            return _train(run)
        except (Exception, SystemExit) as error:  # A simulator may answer trouble with sys.exit.
            return Result.failure(error)


def _train(run: Run) -> Result:
    judged: RunFacts = {}
    with prepared(run) as (model, callbacks, make_envs):
        probe_env = None
        if run.probes and hasattr(model.policy, "evaluate_actions") and not model.use_sde:
            probe_env = make_envs(1 if run.hyperparams.get("normalize") else min(run.probe_episodes, _MOST_ENVS))
        recorder = (_Recorder if run.algo in ALGORITHMS else _PeerRecorder)(run, probe_env)
        with suppress(_GoalReachedError):
            model.learn(run.hyperparams["n_timesteps"], [recorder, *callbacks], log_interval=None)  # type: ignore[arg-type]
        if not any("reward" in row for row in recorder.rows):
            raise ValueError(
                "No episode ended within the budget. Raise n_timesteps, or add a time limit to env_wrapper. "
                "If the study has finished runs, do so in a new --out folder."
            )
        try:
            if run.eval_episodes:
                judged["eval_episodes"] = run.eval_episodes
                judged["eval_returns"] = held_out_returns(run, "The deterministic policy", model, make_envs)
        except Exception as error:  # The training is dear, and is kept whatever happens after it.
            judged["eval_error"] = f"{type(error).__name__}: {error}"
    versions = {name: version(name) for name in ("stable-baselines3", "rl_zoo3", "torch", "gymnasium", "numpy")}
    facts: RunFacts = {
        "method": run.method,
        "seed": run.seed,
        "algo": run.algo,
        "hyperparams": run.hyperparams,
        "reached_goal": bool(recorder.goal and recorder.goal.reached),
        "versions": {"sb3-ev": __version__, "python": platform.python_version(), **versions},
    }
    if isinstance(model, Algorithm):
        facts["recipe"] = model._recipe.record()
    if probe_env is not None and not is_episodic(run.algo):
        facts["probe_bootstraps"] = True
    return Result(recorder.rows, facts | judged)
