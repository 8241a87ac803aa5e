"""This module sets policies against each other on the same scenarios."""

import os
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import torch
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv
from tqdm.auto import tqdm

from sb3_ev.evaluation.actors import Actor
from sb3_ev.evaluation.playing import Course, count_listed
from sb3_ev.rollout.envs.seeding import why_no_seeds
from sb3_ev.rollout.envs.wrapping import wrap_env
from sb3_ev.support import checks
from sb3_ev.support.extras import require
from sb3_ev.variance.player import own_random_numbers

if TYPE_CHECKING:
    import pandas as pd

_DEFAULT_EPISODES = 100
#: An id is made so many times, so that a model acts on a batch.
_COPIES = 10
_QUIET_SECONDS = 3


def compare_policies(
    policies: Mapping[str, Any],
    env: GymEnv | str,
    n_episodes: int | None = None,
    *,
    seed: int = 0,
    against: str | None = None,
    deterministic: bool = True,
    figure: str | os.PathLike[str] | None = None,
) -> "pd.DataFrame":
    """Play each policy on the same scenarios, which training never drew, and say which is better and by how much.

    :param policies: by name, a model with SB3's ``predict`` or a function from one observation to one action.
        A function gets the task's own observations, and a model gets them as it did in training.
    :param env: a Gymnasium id, an environment or a VecEnv. It is reset, so a run under way needs another.
    :param n_episodes: the number of scenarios; by default 100, or all those of a ``Scenarios`` wrapper
    :param seed: chooses the scenarios
    :param against: the name that the differences are taken from; by default the first
    :param deterministic: whether a model takes its likeliest action
    :param figure: a PNG, PDF or SVG file to draw the differences in
    :return: a row for each name, with the mean return (``mean``, ``low``, ``high``), its difference (``difference``,
        ``difference_low``, ``difference_high``), the share of scenarios won (``wins``) and the mean of the worst
        twentieth (``worst``). The intervals hold 95%. ``attrs["returns"]`` has a row for each scenario,
        ``attrs["verdict"]`` says what follows, and ``attrs["paired"]`` is False if the environment does not repeat.
    """
    require("study", "compare_policies")
    from sb3_ev.evaluation import report
    from sb3_ev.variance.report import figure_path

    against = _find_reference(policies, against)
    seed = checks.count("seed", seed, least=0)
    deterministic = checks.flag("deterministic", deterministic)
    path = None if figure is None else figure_path(figure)
    with ExitStack() as cleanup:
        vec_env = _as_vec_env(env, cleanup)
        course = Course(vec_env, _count_episodes(vec_env, n_episodes), seed)
        actors = {name: Actor(f"The policy {name!r}", each, vec_env, deterministic) for name, each in policies.items()}
        for actor in actors.values():
            course.try_out(actor)
        n_played = len(actors) * len(course.seeds)
        progress = tqdm(total=n_played, unit="episode", delay=_QUIET_SECONDS, mininterval=1, leave=False)
        cleanup.enter_context(progress)
        returns = {}
        is_paired = True
        for name, actor in actors.items():
            returns[name] = course.play(actor, progress.update)
            if len(returns) == 1 and len(actors) > 1:
                is_paired = course.repeats(actor)
    if not is_paired:
        warnings.warn(
            "This environment does not repeat under a seed, so each policy met other luck and the intervals are "
            "unpaired. Draw all its randomness from self.np_random, after super().reset(seed=seed).",
            stacklevel=2,
        )
    table = report.tabulate(returns, against, is_paired)
    if path:
        report.draw(table, path)
    return table


def _find_reference(policies: Mapping[str, Any], against: str | None) -> str:
    example = "{'rule': my_rule, 'learned': model}"
    if not isinstance(policies, Mapping):
        raise TypeError(f"policies must be a dict such as {example}, not a {type(policies).__name__}.")
    if not policies:
        raise ValueError(f"policies is empty. Give at least one, as in {example}.")
    for name in policies:
        if not isinstance(name, str):
            raise TypeError(f"A policy's name must be a string, not {name!r}.")
    if against is not None and against not in policies:
        raise ValueError(f"against={against!r} names no policy. {checks.suggestion(str(against), policies)}")
    return next(iter(policies)) if against is None else against


def _as_vec_env(env: GymEnv | str, cleanup: ExitStack) -> VecEnv:
    if isinstance(env, str):
        # A constructor may draw from the global generators, and the copies must be alike.
        env = DummyVecEnv([partial(_make_alike, env)] * _COPIES)
        cleanup.callback(env.close)
    vec_env = wrap_env(env, monitor_wrapper=False)
    obstacle = why_no_seeds(vec_env)
    # Any other kind of VecEnv can still be played, without pairs.
    if obstacle and isinstance(vec_env.unwrapped, DummyVecEnv | SubprocVecEnv):
        raise ValueError(f"Each scenario starts from a seed, and {obstacle}.")
    return vec_env


def _make_alike(env_id: str) -> gym.Env:
    with own_random_numbers(torch.device("cpu"), 0):
        return gym.make(env_id)


def _count_episodes(env: VecEnv, n_episodes: int | None) -> int:
    n_listed = count_listed(env)
    if n_episodes is None:
        return n_listed or _DEFAULT_EPISODES
    n_episodes = checks.count("n_episodes", n_episodes)
    if n_listed and n_episodes > n_listed:
        raise ValueError(
            f"n_episodes is {n_episodes}, and the environment lists {n_listed} scenarios, each of which is played "
            "once. Leave n_episodes out, or list more."
        )
    return n_episodes
