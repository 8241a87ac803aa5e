"""How noisy a model's policy gradient is, and how much of the noise its baseline takes out."""

import math
import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import VecEnv

from sb3_ev.baseline.criteria import independent_rows
from sb3_ev.baseline.estimator import Estimator, plain_gradients, reduction_ratio
from sb3_ev.gradients.scores import Scores
from sb3_ev.policies.evaluation import evaluation_mode
from sb3_ev.policies.kinds import uncompiled
from sb3_ev.rollout.envs.resets import allows_early_resets, resets_restart
from sb3_ev.rollout.envs.starts import require_seeded_resets
from sb3_ev.rollout.episode_collector import DEFAULT_STEP_LIMIT, EpisodeCollector
from sb3_ev.rollout.storage.episode_buffer import EpisodeBuffer
from sb3_ev.support import checks
from sb3_ev.support.generators import keeping_torch_generators
from sb3_ev.variance.environment import as_in_training

_BATCH_SIZE = 10


class GradientVariance(NamedTuple):
    """The variance of one episode's gradient, summed over the policy's parameters.

    :ivar variance: with the model's baseline
    :ivar without_baseline: with none, on the same episodes
    :ivar ratio: the first over the second; 1 if both are zero
    """

    variance: float
    without_baseline: float
    ratio: float


def gradient_variance(
    model: BaseAlgorithm, env: GymEnv | str, n_episodes: int = 50, *, seed: int | None = None
) -> GradientVariance:
    """Play fresh episodes and measure the gradient's variance. The model and the global generators do not change.

    :param model: ``EVPG``, ``Reinforce``, or an actor-critic such as ``EVAC``, ``EVQ``, PPO or TRPO, whose
        value net then serves as the baseline
    :param env: a Gymnasium environment, its id, or a VecEnv. The model's ``VecNormalize`` statistics are applied.
    :param n_episodes: the episodes to play, two or more
    :param seed: seeds the actions and ``env``, for a repeatable figure
    """
    check_model(model)
    n_episodes = checks.count("n_episodes", n_episodes, least=2)
    seed = None if seed is None else checks.count("seed", seed, least=0)
    with (
        own_random_numbers(model.device, seed),
        as_in_training(model, env) as vec_env,
        evaluation_mode(uncompiled(model.policy)),
    ):
        if seed is not None:
            vec_env.seed(seed)
        return _measure(model, _start_collector(vec_env), n_episodes)


def check_model(model: BaseAlgorithm) -> None:
    if not hasattr(getattr(model, "policy", None), "evaluate_actions"):
        raise TypeError(
            f"{type(model).__name__} has no actor-critic policy to measure. Use one of ours, PPO, A2C or TRPO."
        )
    if model.use_sde:
        raise ValueError(
            "gSDE reuses its noise across steps, so the episode's score is not the sum of its steps' scores. "
            "Measure a model with use_sde=False."
        )


def _start_collector(env: VecEnv) -> EpisodeCollector:
    # A VecEnv resets by itself when an episode ends, so a strict Monitor always takes one to be under way.
    if not allows_early_resets(env) and not all(env.get_attr("needs_reset")):
        raise ValueError(
            "The probe must reset its environment, and this Monitor forbids that. Give it allow_early_resets=True."
        )
    return EpisodeCollector(env, env.reset(), fresh=resets_restart(env) or not allows_early_resets(env))


def _measure(model: Any, collector: EpisodeCollector, n_episodes: int) -> GradientVariance:
    policy, buffer = uncompiled(model.policy), EpisodeBuffer()
    estimator = model._estimator() if hasattr(model, "_estimator") else Estimator(model.gamma)
    if (group_size := estimator.group_size) > 1:
        require_seeded_resets(collector.env)
    n_episodes = group_size * max(2, math.ceil(n_episodes / group_size))
    step_limit = getattr(model, "episode_step_limit", DEFAULT_STEP_LIMIT)
    collector.collect(policy, buffer, model.gamma, n_episodes, step_limit, group_size=group_size)
    returns, first = buffer.returns, 0
    with_baseline, without = _RunningVariance(), _RunningVariance()
    # Centring draws on the rest of a batch, so it gets batches of the size that training gives it.
    batch_size = model._next_n_episodes() if estimator.centring else group_size * math.ceil(_BATCH_SIZE / group_size)
    for episodes in buffer.episodes(model.device).groups(batch_size):
        rows = slice(first, first + len(episodes.actions))
        first = rows.stop
        batch = estimator.batch(episodes, returns[rows], buffer.times[rows])
        scores = Scores(policy, episodes)
        with torch.no_grad():
            pairs = (
                (with_baseline, estimator.estimate(scores, batch).gradients),
                (without, plain_gradients(scores, batch)),
            )
            for running, gradients in pairs:
                running.add(scores.parameters, independent_rows(gradients, group_size), batch.targets.unit)
    variances = with_baseline.total(), without.total()
    return GradientVariance(*variances, reduction_ratio(*variances))


class _RunningVariance:
    """Sums over episodes in double precision, measured from the first, so that equal rows give exactly zero."""

    def __init__(self) -> None:
        self.count, self.squares = 0, 0.0
        self.origins: dict[torch.Tensor, torch.Tensor] = {}
        self.sums: dict[torch.Tensor, torch.Tensor] = {}

    def add(self, parameters: list[torch.nn.Parameter], gradients: torch.Tensor, unit: float) -> None:
        blocks = gradients.cpu().double().mul_(unit).split([parameter.numel() for parameter in parameters], 1)
        by_parameter: dict[torch.Tensor, torch.Tensor] = dict(zip(parameters, blocks, strict=True))
        # A network with branches may leave a parameter out of one group's graph: its gradient there is zero.
        for parameter in dict.fromkeys([*self.origins, *parameters]):
            block = by_parameter.get(parameter)
            if block is None:
                block = self.origins[parameter].new_zeros(len(gradients), parameter.numel())
            deviations = block - self.origins.setdefault(parameter, block[0] * (self.count == 0))
            self.sums[parameter] = deviations.sum(0) + self.sums.get(parameter, 0)
            self.squares += deviations.square_().sum().item()
        self.count += len(gradients)

    def total(self) -> float:
        squared_sum = sum(sums.square().sum().item() for sums in self.sums.values())
        return max(self.squares - squared_sum / self.count, 0.0) / (self.count - 1)


@contextmanager
def own_random_numbers(device: torch.device, seed: int | None) -> Iterator[None]:
    states = random.getstate(), np.random.get_state()
    with keeping_torch_generators(device):
        set_random_seed(int(np.random.SeedSequence(seed).generate_state(1)[0]))
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])


def probe_seed(run_seed: int, moment: int) -> int:
    """A seed for one measurement, apart from the run's own stream."""
    return int(np.random.SeedSequence([run_seed, moment]).generate_state(1)[0]) // 2
