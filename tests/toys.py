"""Small environments with known answers, and helpers that several test files use."""

from copy import deepcopy

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback

from sb3_ev import EVAC, EVQ
from sb3_ev.algorithms import ALGORITHMS

VECTOR = spaces.Box(-1, 1, (3,))
TINY = {"net_arch": [8]}
every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS.values())


def small(algorithm, env, policy="MlpPolicy", **settings):
    """A model that updates after every ten steps or so."""
    batch = {"n_episodes": 2} if algorithm._description.whole_episodes else {"n_steps": 10}
    if algorithm is EVAC:
        batch["criterion"] = "evs"  # It does all that the default does, and more.
    if algorithm is EVQ:
        batch |= {"learning_starts": 0, "critic_arch": [8], "replay_ratio": 8}
        batch["recipe"] = {"sequences": 4, "sequence_length": 8, "policy_states": 30, "trusted_steps": 0}
    return algorithm(policy, env, **{"seed": 0, "policy_kwargs": TINY} | batch | settings)


class Toy(gym.Env):
    """Random observations, and a reward for the action's sum. ``length`` is a number or a range."""

    def __init__(self, observation_space=VECTOR, action_space=None, length=(2, 6), reward=None):
        self.observation_space = deepcopy(observation_space)
        self.action_space = action_space or spaces.Discrete(3)
        self.lengths = length if isinstance(length, tuple) else (length, length)
        self.reward = reward or (lambda action: float(np.sum(action)))
        self.n_steps = self.n_started = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if seed is not None:
            self.observation_space.seed(seed)
        self.left = self.np_random.integers(*self.lengths, endpoint=True)
        self.n_started += 1
        return self.observation_space.sample(), {}

    def step(self, action):
        assert self.action_space.contains(np.asarray(action, self.action_space.dtype))
        self.left -= 1
        self.n_steps += 1
        return self.observation_space.sample(), self.reward(action), bool(self.left == 0), False, {}


class Counter(gym.Env):
    """Shows (its name, the episode's number, the step's number), always in the same array."""

    observation_space = spaces.Box(0, 1e6, (3,))
    action_space = spaces.Discrete(2)

    def __init__(self, name=0, length=3):
        self.length, self.n_steps = length, 0
        self.shown = np.array([name, -1, 0], np.float32)

    def reset(self, *, seed=None, options=None):
        self.shown[1:] = self.shown[1] + 1, 0
        return self.shown, {}

    def step(self, action):
        self.shown[2] += 1
        self.n_steps += 1
        return self.shown, 1.0, bool(self.shown[2] == self.length), False, {}


class Corridor(gym.Env):
    """Action 0 takes a prize and leaves, and action 1 walks on to the end. So actions set the length.

    It starts in one of the first ``n_starts`` states.
    """

    PRIZES = (1.0, 0.0, 0.5, 1.0)
    WAGES = (0.5, 1.0, 1.0, 4.0)
    observation_space = spaces.Discrete(4)
    action_space = spaces.Discrete(2)

    def __init__(self, n_starts=1):
        self.n_starts = n_starts

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.np_random.integers(self.n_starts))
        return self.state, {}

    def step(self, action):
        reward = (self.WAGES if action else self.PRIZES)[self.state]
        done = bool(action == 0 or self.state == 3)
        self.state = min(self.state + 1, 3)
        return self.state, reward, done, False, {}

    def exact_value(self, policy, gamma):
        """The expected discounted return, by backward induction. Differentiable in the policy."""
        leave, walk = policy.get_distribution(torch.arange(4)).distribution.probs.T
        values = [0.0]
        for state in reversed(range(4)):
            values.append(leave[state] * self.PRIZES[state] + walk[state] * (self.WAGES[state] + gamma * values[-1]))
        return sum(values[-self.n_starts :]) / self.n_starts


class Masked(Toy):
    """Fails on any action that its mask forbade."""

    def __init__(self, action_space=None):
        super().__init__(action_space=action_space)
        space = self.action_space
        self.sizes = [2] * space.n if isinstance(space, spaces.MultiBinary) else np.ravel(getattr(space, "nvec", 3))

    def _draw_mask(self):
        self.parts = [np.arange(size) != self.np_random.integers(size) for size in self.sizes]

    def action_masks(self):
        return np.concatenate(self.parts)

    def reset(self, **kwargs):
        result = super().reset(**kwargs)
        self._draw_mask()
        return result

    def step(self, action):
        assert all(part[int(choice)] for part, choice in zip(self.parts, np.ravel(action), strict=True))
        self._draw_mask()
        return super().step(action)


class Recall(gym.Env):
    """Shows a cue, then blanks, and at the third step pays for naming the cue."""

    observation_space = spaces.Box(-1, 1, (1,))
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue, self.time = self.np_random.integers(2), 0
        return np.float32([2 * self.cue - 1]), {}

    def step(self, action):
        self.time += 1
        return np.float32([0]), float(self.time == 3 and action == self.cue), self.time == 3, False, {}


class Watch(BaseCallback):
    """Calls ``step(callback)`` and ``batch(buffer)``. Training stops if ``step`` returns False."""

    def __init__(self, step=None, batch=None):
        super().__init__()
        self.step, self.batch = step, batch

    def _on_step(self):
        return self.step is None or self.step(self) is not False

    def _on_rollout_end(self):
        if self.batch:
            self.batch(self.model.rollout_buffer)


def flat(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def weights(model):
    return flat(model.policy.parameters())


def frozen_copy(policy):
    copy = type(policy)(**policy._get_constructor_parameters())
    copy.load_state_dict(policy.state_dict())
    return copy


def actor_parameters(policy):
    """Chosen by name, and so independently of the package's own search of the graph."""
    critic = ("value_net", "vf_features_extractor", "lstm_critic", "critic")
    return [p for name, p in policy.named_parameters() if p.requires_grad and not any(word in name for word in critic)]


def brute_force(log_probs, parameters, step_weights, lengths):
    """The K by D matrix from one backward pass per step."""
    scores = [
        flat(torch.autograd.grad(log_prob, parameters, retain_graph=True, materialize_grads=True))
        for log_prob in log_probs
    ]
    terms = torch.stack(scores) * step_weights[:, None]
    return torch.stack([episode.sum(0) for episode in terms.split(list(lengths))])


def assert_close(actual, expected, tolerance=1e-4):
    """Within a share of the largest expected entry."""
    atol = tolerance * max(expected.abs().max().item(), 1e-3)
    torch.testing.assert_close(actual, expected, rtol=0, atol=atol)


class Wager(gym.Env):
    """In each round a positive action bets. A bet pays ``usual``, but one in every ``period`` pays ``rare``."""

    observation_space = spaces.Box(-1, 1, (2,))

    def __init__(self, usual=1.0, rare=-10_000.0, period=1000, action_space=None, n_rounds=4):
        self.period = period
        self.n_rounds = n_rounds
        self.n_bets = 0
        self.usual = usual
        self.rare = rare
        self.action_space = action_space or spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.rounds = list(self.np_random.random((self.n_rounds + 1, 2), np.float32))
        return 2 * self.rounds.pop() - 1, {}

    def step(self, action):
        self.n_bets += bool(action > 0)
        pay = self.usual if self.n_bets % self.period else self.rare
        return 2 * self.rounds.pop() - 1, pay * bool(action > 0), not self.rounds, False, {}

    @staticmethod
    def share_of_bets(model):
        states = np.random.default_rng(0).uniform(-1, 1, (500, 2)).astype(np.float32)
        return (model.predict(states, deterministic=True)[0] > 0).mean()
