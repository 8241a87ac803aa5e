"""The probe measures how noisy a model's policy gradient is, and how much of the noise its baseline takes out."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.type_aliases import GymEnv
from torch import Tensor

from sb3_ev.baseline import advantages
from sb3_ev.baseline.criteria import independent_rows
from sb3_ev.baseline.estimator import Estimator, plain_gradients, step_times
from sb3_ev.gradients.scores import Scores
from sb3_ev.policies.evaluation import evaluate_in_chunks
from sb3_ev.rollout.callback_bridge import RolloutCallback
from sb3_ev.rollout.envs.resets import allows_early_resets, share_environments
from sb3_ev.support import checks
from sb3_ev.variance.player import Player, as_in_training, check_model, own_random_numbers, playing
from sb3_ev.variance.statistics import RunningVariance, ratio_of_means

_BATCH_SIZE = 10


class _Variances(NamedTuple):
    variance: float
    without_baseline: float
    ratio: float


class GradientVariance(_Variances):
    """This is the variance of one episode's gradient, summed over the parameters. It unpacks into the first three.

    :ivar variance: with the model's baseline
    :ivar without_baseline: with none, on the same episodes
    :ivar ratio: the first over the second; 1 if both are zero
    :ivar low: where the ratio's 95% interval begins
    :ivar high: where it ends. Too few episodes give 0 to infinity.
    """

    low: float = 0.0
    high: float = math.inf

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, low={self.low}, high={self.high})"


class _Gradients(NamedTuple):
    scores: Scores
    with_baseline: Tensor
    without: Tensor
    unit: float = 1.0


def gradient_variance(
    model: BaseAlgorithm, env: GymEnv | str, n_episodes: int = 50, *, seed: int | None = None, gae: bool = False
) -> GradientVariance:
    """Play fresh episodes and measure the gradient's variance. The model and the global generators do not change.

    :param model: ``EVPG``, ``Reinforce``, or an actor-critic such as ``EVAC``, ``EVQ``, PPO or TRPO. An actor-critic's
        value net serves as the baseline, and completes a return that a time limit has cut.
    :param env: a Gymnasium environment, its id, or a VecEnv. The model's ``VecNormalize`` statistics are applied.
    :param n_episodes: the episodes to play, two or more
    :param seed: seeds the actions and ``env``, for a repeatable figure
    :param gae: measure an actor-critic's GAE gradient: with its ``gae_lambda``, and without the weight gamma^t
    """
    check_model(model)
    check_gae(model, checks.flag("gae", gae))
    n_episodes = checks.count("n_episodes", n_episodes, least=2)
    with_baseline = RunningVariance()
    without = RunningVariance()
    with playing(model, env, seed) as player, torch.no_grad():
        if _is_episodic(model):
            batches = _episodic_gradients(model, player, n_episodes)
        else:
            batches = _actor_critic_gradients(player, n_episodes, vars(model)["gae_lambda"] if gae else None)
        for batch in batches:
            with_baseline.add(batch.scores.parameters, batch.with_baseline, batch.unit)
            without.add(batch.scores.parameters, batch.without, batch.unit)
    ratio = ratio_of_means(with_baseline.terms, without.terms)
    result = GradientVariance(float(with_baseline.terms.mean()), float(without.terms.mean()), ratio.ratio)
    result.low = ratio.low
    result.high = ratio.high
    return result


def check_gae(model: BaseAlgorithm, gae: bool) -> None:
    if gae and _is_episodic(model):
        raise ValueError(
            f"{type(model).__name__} learns from whole returns and has no value net for GAE. Leave gae=False."
        )


def _is_episodic(model: BaseAlgorithm) -> bool:
    return hasattr(model, "_estimator")


def _episodic_gradients(model: Any, player: Player, n_episodes: int) -> Iterator[_Gradients]:
    estimator: Estimator = model._estimator()
    size = model._group_size_in_use() if player.starts.takes_seeds or model.group_size else 1
    sample = player.sample(size * max(2, math.ceil(n_episodes / size)), size)
    # Centring draws on the rest of a batch, so it gets batches of the size that training gives it.
    batch_size = model._next_n_episodes() if estimator.centring else _BATCH_SIZE
    for part in sample.batches(size * math.ceil(batch_size / size)):
        batch = estimator.batch(part.episodes, part.returns, part.times, np.arange(len(part.episodes.lengths)) // size)
        scores = Scores(player.policy, part.episodes)
        pair = estimator.estimate(scores, batch).gradients, plain_gradients(scores, batch)
        yield _Gradients(scores, independent_rows(pair[0], size), independent_rows(pair[1], size), batch.targets.unit)


def _actor_critic_gradients(player: Player, n_episodes: int, gae_lambda: float | None) -> Iterator[_Gradients]:
    """Yield the gradients of GAE, or with no ``gae_lambda`` those of the whole return, weighted by gamma^t."""
    segments = player.segments(n_episodes)
    gamma = player.gamma
    values = evaluate_in_chunks(player.policy, segments.rows).values.cpu().double().numpy()
    steps = segments.steps()
    baselines = values[segments.step_rows]
    returns = advantages.gae(segments, values, gamma, 1.0) + baselines
    if gae_lambda is None:
        weights = gamma ** step_times(steps.lengths) * np.stack([returns - baselines, returns])
    else:
        weights = np.stack([advantages.gae(segments, values, gamma, gae_lambda), returns])
    batches = list(steps.groups(_BATCH_SIZE))
    parts = torch.as_tensor(weights).split([len(batch.actions) for batch in batches], 1)
    for batch, (with_baseline, without) in zip(batches, parts, strict=True):
        scores = Scores(player.policy, batch)
        yield _Gradients(scores, scores.gradients(with_baseline), scores.gradients(without))


def probe_seed(run_seed: int, moment: int) -> int:
    """Return a seed for one measurement, apart from the run's own stream."""
    return int(np.random.SeedSequence([run_seed, moment]).generate_state(1)[0]) // 2


class GradientVarianceCallback(RolloutCallback):
    """This callback logs ``gradient_variance`` under ``variance/``, and changes nothing in the run.

    :param env: an environment of the probe's own, wrapped as the training one is
    :param n_episodes: the episodes to play each time
    :param every: the updates between two measurements. For PPO, an update is all the passes over a rollout.
    :param gae: measure the model's GAE gradient, as in ``gradient_variance``
    :ivar last: the latest measurement, if any
    """

    def __init__(
        self, env: GymEnv | str, n_episodes: int = 50, every: int = 200, verbose: int = 0, *, gae: bool = False
    ) -> None:
        super().__init__(verbose)
        self.env = env
        self.n_episodes = checks.count("n_episodes", n_episodes, least=2)
        self.every = checks.count("every", every)
        self.gae = checks.flag("gae", gae)
        self.last: GradientVariance | None = None
        self._n_rollouts = self._measured_at = 0

    def _init_callback(self) -> None:
        check_model(self.model)
        check_gae(self.model, self.gae)
        with own_random_numbers(self.model.device, 0), as_in_training(self.model, self.env) as env:
            if share_environments(env, self.training_env):
                raise ValueError(
                    "The probe would play in the training environment and change the run. "
                    "Give GradientVarianceCallback an environment of its own."
                )
            if not allows_early_resets(env):
                raise ValueError("The probe must reset its environment. Give its Monitor allow_early_resets=True.")

    def _on_rollout_end(self) -> None:
        self._n_rollouts += 1

    # The update follows a rollout's end, so these two are the first moments after it.
    def _on_rollout_start(self) -> None:
        self._measure_if_due()

    def _on_training_end(self) -> None:
        self._measure_if_due()

    def _measure_if_due(self) -> None:
        if self._n_rollouts % self.every or self._n_rollouts == self._measured_at:
            return
        self._measured_at = self._n_rollouts
        seed = None if self.model.seed is None else probe_seed(self.model.seed, self.model.num_timesteps)
        self.last = gradient_variance(self.model, self.env, self.n_episodes, seed=seed, gae=self.gae)
        for name, value in (self.last._asdict() | {"ratio_low": self.last.low, "ratio_high": self.last.high}).items():
            if math.isfinite(value):
                self.logger.record(f"variance/{name}", value)
        self.logger.dump(self.model.num_timesteps)
