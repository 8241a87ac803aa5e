"""This module fits each criterion to one frozen policy, and judges all on the same fresh episodes."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import count
from typing import TYPE_CHECKING

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.type_aliases import GymEnv
from tqdm.auto import tqdm

from sb3_ev.baseline.criteria import Criterion, a2c, independent_rows, resolve_criterion
from sb3_ev.baseline.group_baseline import GroupBaseline
from sb3_ev.baseline.group_choice import GROUP_SIZE
from sb3_ev.gradients.scores import Scores
from sb3_ev.policies.stock import why_not_stock
from sb3_ev.rollout.collector import EpisodeListener
from sb3_ev.support import checks
from sb3_ev.support.extras import require
from sb3_ev.support.threads import one_torch_thread
from sb3_ev.variance.fitting import Baselines, WeightedLeastSquares
from sb3_ev.variance.player import Player, Sample, check_model, playing
from sb3_ev.variance.statistics import (
    CENTRING,
    CONTROLS,
    LEAST_SQUARES,
    NONE,
    SHARED_STARTS,
    WEIGHTED,
    RunningVariance,
    Variances,
)

if TYPE_CHECKING:
    import pandas as pd

Criteria = str | Criterion | Iterable[str | Criterion] | Mapping[str, str | Criterion]
#: These make five minibatches of four episodes, and five groups for shared starts.
_FEWEST_EPISODES = 20
#: The siblings' weight is regressed on one further group for so many that are judged.
_JUDGED_PER_FITTED = 5


def compare_baselines(
    model: BaseAlgorithm,
    env: GymEnv | str,
    criteria: Criteria = ("evv", "evm", "evs"),
    n_episodes: int = 200,
    *,
    fit_steps: int = 400,
    center_returns: bool = True,
    discount_steps: bool | None = None,
    seed: int | None = None,
    figure: str | os.PathLike[str] | None = None,
    verbose: int = 1,
) -> "pd.DataFrame":
    """Fit a fresh baseline with each criterion to the frozen policy, and judge all on the same fresh episodes.

    The gradient is that of ``EVPG``, whatever the model. The model and the global generators do not change.
    It needs the ``study`` extra.

    :param model: one of ours, or PPO, A2C, TRPO, ``MaskablePPO`` or ``RecurrentPPO``
    :param env: a Gymnasium environment, its id, or a VecEnv. The model's ``VecNormalize`` statistics are applied.
    :param criteria: names or functions as ``EVPG`` takes them, or a dictionary of them by the names of their rows
    :param n_episodes: so many are played to fit, so many to judge, and a fifth more than that for shared starts
    :param fit_steps: each fit's steps of Adam
    :param center_returns: whether each net corrects the mean return at each step, or is the whole baseline
    :param discount_steps: whether step t is weighted by gamma^t. None follows the model if it has that argument.
    :param seed: seeds the actions, the fits and ``env``, for a repeatable table
    :param figure: where to draw the table, as ``.png``, ``.pdf`` or ``.svg``
    :param verbose: 1 shows progress, then prints the table and what to use. 0 prints nothing.
    :return: a row for each criterion, and for the controls ``none``, ``centring``, ``a2c`` (least squares),
        ``a2c-weighted`` (by gamma^(2t)) and, if ``env`` takes seeds, ``shared-starts``. ``ratio`` is its ``variance``
        over that of ``none``, with the 95% interval ``low`` to ``high``. ``vs_a2c``, ``vs_a2c_low`` and
        ``vs_a2c_high`` are the same against least squares. ``attrs["verdict"]`` says what to use.
    """
    check_model(model)
    named = _named(criteria)
    n_episodes = checks.count("n_episodes", n_episodes, least=_FEWEST_EPISODES)
    fit_steps = checks.count("fit_steps", fit_steps)
    center_returns = checks.flag("center_returns", center_returns)
    if discount_steps is None:
        discount_steps = getattr(model, "discount_steps", True)
    discount_steps = checks.flag("discount_steps", discount_steps)
    require("study", "compare_baselines")
    from sb3_ev.variance import report

    path = None if figure is None else report.figure_path(figure)
    with playing(model, env, seed) as player:
        _, variances = fit_and_judge(player, named, n_episodes, fit_steps, center_returns, discount_steps, verbose > 0)
        obstacle = player.starts.obstacle
    table = report.table(variances)
    if verbose:
        print(report.as_text(table, obstacle))
    if path:
        report.draw(table, path)
    return table


def fit_and_judge(
    player: Player,
    criteria: Mapping[str, Criterion],
    n_episodes: int,
    fit_steps: int,
    center_returns: bool = True,
    discount_steps: bool = True,
    shows_progress: bool = False,
) -> tuple[Baselines, Variances]:
    def progress(task: str, total: int) -> tqdm:
        return tqdm(desc=task, total=total, leave=False, disable=not shows_progress)

    step_discount = player.gamma if discount_steps else 1.0
    with one_torch_thread(why_not_stock(player.policy) is None):
        with progress("1/3 Playing", 2 * n_episodes) as bar:
            fitted, judged = (player.sample(n_episodes, on_episode=lambda _: bar.update()) for _ in range(2))
        with progress("2/3 Fitting", fit_steps) as bar, torch.enable_grad():
            baselines = Baselines(player.policy, fitted, step_discount, center_returns)
            controls: dict[str, Criterion] = {LEAST_SQUARES: a2c, WEIGHTED: WeightedLeastSquares(step_discount)}
            baselines.fit({**controls, **criteria}, fit_steps, bar.update)
            terms = judge(baselines, judged)
        with progress("3/3 Playing shared starts", sum(shared_start_episodes(n_episodes))) as bar:
            shared = judge_shared_starts(baselines, player, n_episodes, lambda _: bar.update())
    return baselines, Variances(terms if shared is None else terms | {SHARED_STARTS: shared})


def _named(criteria: Criteria) -> dict[str, Criterion]:
    """Return the criteria by the names of their rows. A name that is taken gets a number."""
    pairs: list[tuple[str, str | Criterion]]
    if isinstance(criteria, Mapping):
        pairs = [(str(name), criterion) for name, criterion in criteria.items()]
    else:
        given = criteria if isinstance(criteria, Iterable) and not isinstance(criteria, str) else [criteria]
        pairs = [(each.lower() if isinstance(each, str) else _name(each), each) for each in given]
    named: dict[str, Criterion] = {}
    for name, criterion in pairs:
        function = resolve_criterion(criterion)
        taken = {*named, *CONTROLS} - ({LEAST_SQUARES} - set(named) if function is a2c else set())
        numbered = (name if number == 1 else f"{name} ({number})" for number in count(1))
        named[next(each for each in numbered if each not in taken)] = function
    return named


def _name(criterion: object) -> str:
    return getattr(criterion, "__name__", type(criterion).__name__).strip("<>")


@torch.no_grad()
def judge(baselines: Baselines, sample: Sample) -> dict[str, np.ndarray]:
    running: dict[str, RunningVariance] = defaultdict(RunningVariance)
    for batch in sample.batches(baselines.batch_size(sample)):
        steps = baselines.read(batch)
        scores = Scores(baselines.policy, batch.episodes)
        plain = torch.as_tensor(np.stack([batch.returns, baselines.centred(batch)]) / baselines.unit)
        rows = dict(zip((NONE, CENTRING), plain.to(steps.residuals), strict=True))
        rows |= {name: baselines.advantages(net, steps) for name, net in baselines.nets.items()}
        for name, advantages in rows.items():
            running[name].add(scores.parameters, scores.gradients(steps.discounts * advantages), baselines.unit)
    return {name: variance.terms for name, variance in running.items()}


def shared_start_episodes(n_episodes: int) -> tuple[int, int]:
    """Return how many episodes to play for the siblings' weight, and how many to judge."""
    n_groups = n_episodes // GROUP_SIZE
    return GROUP_SIZE * max(2, n_groups // _JUDGED_PER_FITTED), GROUP_SIZE * n_groups


@torch.no_grad()
def judge_shared_starts(
    baselines: Baselines, player: Player, n_episodes: int, on_episode: EpisodeListener
) -> np.ndarray | None:
    """Return the terms of least squares with the group baseline on top, or None if the environment takes no seeds."""
    if not player.starts.takes_seeds:
        return None
    n_fitted, n_judged = shared_start_episodes(n_episodes)
    first = player.sample(n_fitted, GROUP_SIZE, on_episode)
    if not player.starts.repeat:
        return None
    sample = player.sample(n_judged, GROUP_SIZE, on_episode)
    net = baselines.nets[LEAST_SQUARES]
    siblings = GroupBaseline()
    running = RunningVariance()
    siblings.update(baselines.advantages(net, baselines.read(first)), first.times, _groups(first), memory=1)
    for batch in sample.batches(GROUP_SIZE * (baselines.batch_size(sample) // GROUP_SIZE)):
        steps = baselines.read(batch)
        scores = Scores(baselines.policy, batch.episodes)
        advantages = siblings.subtraction(batch.times, _groups(batch))(baselines.advantages(net, steps))
        rows = independent_rows(scores.gradients(steps.discounts * advantages), GROUP_SIZE)
        running.add(scores.parameters, rows, baselines.unit)
    return running.terms


def _groups(sample: Sample) -> np.ndarray:
    return sample.episodes.owners() // GROUP_SIZE
