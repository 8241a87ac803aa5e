"""Two experiments on an MDP so small that every episode can be listed, and every variance is known exactly.

    python benchmarks/theorem.py rate [--out studies/theorem]    the excess variance of a fit to K episodes
    python benchmarks/theorem.py coverage [--repeats 200]        how often compare_baselines' intervals hold

It needs the study extra.
"""

import argparse
import io
from itertools import product
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import torch
from gymnasium import spaces
from matplotlib.figure import Figure

from sb3_ev import Reinforce, a2c, evv, make_estimate
from sb3_ev.policies.episodes import Episodes
from sb3_ev.support.files import write_atomically
from sb3_ev.variance.comparison import fit_and_judge
from sb3_ev.variance.player import Sample, playing

HORIZON, N_STATES, GAMMA = 3, 6, 0.9
#: State 2t + side is seen at step t. For each state: the policy's chance of action 1, and each action's reward.
CHANCES = np.array([0.8, 0.3, 0.25, 0.7, 0.85, 0.2])
REWARDS = np.array([[1, 3], [2, 0], [0, 2], [4, 1], [0, 3], [1, 4]], float)
#: The first side is a coin's toss. Later ones are the action's own with this chance.
FOLLOWS = 0.75
SIZES = 2 ** np.arange(4, 13)
#: The slope is fitted from here on, where a sample no longer misses a state or an action.
FIRST_FITTED = 64


class SmallMDP(gym.Env):
    observation_space = spaces.Discrete(N_STATES)
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = int(self.np_random.integers(2))
        return self.state, {}

    def step(self, action):
        reward, time = REWARDS[self.state, action], self.state // 2 + 1
        side = action if self.np_random.random() < FOLLOWS else 1 - action
        self.state = int(2 * time + side) % N_STATES
        return self.state, reward, time == HORIZON, False, {}


def frozen_model():
    """A softmax over a table of logits."""
    model = Reinforce("MlpPolicy", SmallMDP(), gamma=GAMMA, policy_kwargs={"net_arch": []}, device="cpu")
    model.policy.action_net.weight.data = torch.tensor(np.log([1 - CHANCES, CHANCES])).float()
    model.policy.action_net.bias.requires_grad_(False).zero_()
    return model


class Exact:
    """All 64 episodes with their chances. Its scores are in closed form, and owe nothing to the package."""

    def __init__(self):
        sides, self.actions = np.array(list(product((0, 1), repeat=2 * HORIZON))).reshape(-1, 2, HORIZON).swapaxes(0, 1)
        self.states = 2 * np.arange(HORIZON) + sides
        ones = CHANCES[self.states]
        moves = np.where(sides[:, 1:] == self.actions[:, :-1], FOLLOWS, 1 - FOLLOWS)
        self.chances = np.where(self.actions, ones, 1 - ones).prod(1) * moves.prod(1) / 2
        discounts = GAMMA ** np.arange(HORIZON)
        self.returns = (REWARDS[self.states, self.actions] * discounts)[:, ::-1].cumsum(1)[:, ::-1] / discounts
        # A state's two logits get opposite scores, so one column of root 2 times the size stands for both.
        self.scores = (2**0.5 * discounts * (self.actions - ones))[..., None] * np.eye(N_STATES)[self.states]

    def variance(self, advantages):
        """Of the gradient, from an advantage for each episode and step."""
        gradients = np.einsum("kt,ktd->kd", advantages, self.scores)
        return self.chances @ np.square(gradients - self.chances @ gradients).sum(1)

    def variance_with(self, baseline):
        return self.variance(self.returns - baseline[self.states])

    def mean_by_state(self, weights):
        """The returns' weighted mean in each state."""
        weights = (self.chances[:, None] * weights).ravel()
        return np.bincount(self.states.ravel(), weights * self.returns.ravel()) / np.bincount(
            self.states.ravel(), weights
        )

    def best_baseline(self):
        """Each state has parameters of its own, so the best is the mean return weighted by the squared score."""
        return self.mean_by_state(np.square(self.scores).sum(2))

    def episodes(self, rows):
        states, actions = (torch.as_tensor(each[rows].ravel()) for each in (self.states, self.actions))
        return Episodes(states, actions, [HORIZON] * len(states[::HORIZON]))


def minimizer(criterion, policy, episodes, returns):
    """Over all tables b(S). Each criterion is quadratic in the table, so one Newton step finds it."""
    baseline = torch.zeros(N_STATES, requires_grad=True)
    advantages = torch.as_tensor(returns.ravel()) - baseline[episodes.observations]
    estimate = make_estimate(policy, episodes.observations, episodes.actions, advantages, episodes.lengths, gamma=GAMMA)
    (slope,) = torch.autograd.grad(criterion(estimate), baseline, create_graph=True)
    hessian = torch.stack([torch.autograd.grad(each, baseline, retain_graph=True)[0] for each in slope])
    return np.linalg.lstsq(hessian.double().numpy(), -slope.detach().double().numpy(), rcond=1e-6)[0]


def excess_variances(sizes, n_repeats):
    """A row for each K and repeat. Its criteria are fitted to the same episodes."""
    exact, policy, generator = Exact(), frozen_model().policy, np.random.default_rng(0)
    least, rows = exact.variance_with(exact.best_baseline()), []
    for size, _ in product(sizes, range(n_repeats)):
        drawn = generator.choice(len(exact.chances), size, p=exact.chances)
        fits = {
            each.__name__: minimizer(each, policy, exact.episodes(drawn), exact.returns[drawn]) for each in (evv, a2c)
        }
        rows.append({"K": size} | {name: exact.variance_with(fit) - least for name, fit in fits.items()})
    return pd.DataFrame(rows)


def slope(curve):
    return np.polyfit(np.log(curve.index), np.log(curve), 1)[0]


def rate(n_repeats, out):
    exact, runs = Exact(), excess_variances(SIZES, n_repeats)
    least, means = exact.variance_with(exact.best_baseline()), runs.groupby("K").mean()
    means["evv_90th_percentile"] = runs.groupby("K")["evv"].quantile(0.9)
    floor, tail = exact.variance_with(exact.mean_by_state(np.ones(HORIZON))) - least, means.loc[FIRST_FITTED:]
    bound = pd.Series(np.log(tail.index) / tail.index, tail.index)
    fitted = runs[runs["K"] >= FIRST_FITTED].groupby("K")
    resampled = [
        slope(fitted.sample(frac=1, replace=True, random_state=i).groupby("K")["evv"].mean()) for i in range(500)
    ]
    print(means.to_string(float_format="%.4g"))
    print(f"Variance: {exact.variance(exact.returns):.3f} with no baseline, {least:.3f} with the best")
    print(f"The value function's excess: {floor:.3f}")
    print(f"Slope: {slope(tail['evv']):.2f}, with the interval {np.percentile(resampled, [2.5, 97.5]).round(2)}")
    print(f"Of the 90th percentile: {slope(tail['evv_90th_percentile']):.2f}. Of log K / K: {slope(bound):.2f}")

    figure = Figure(figsize=(5.6, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(means["a2c"], "s-", color="#E69F00", label="least squares")
    axes.axhline(floor, color="#E69F00", linestyle=":", label="the exact value function")
    axes.loglog(means["evv"], "o-", color="#0072B2", label=f"evv, slope {slope(tail['evv']):.2f}")
    scaled = bound * tail["evv"].iloc[0] / bound.iloc[0]
    axes.loglog(scaled, "--", color="black", linewidth=1, label=f"log K / K, scaled, slope {slope(bound):.2f}")
    axes.set(xlabel="Episodes in the fit, K", ylabel="Mean variance above the best baseline's")
    axes.set_xticks(SIZES, map(str, SIZES))
    axes.set_xticks([], minor=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(content := io.BytesIO(), dpi=130)
    write_atomically(out / "theorem.png", content.getvalue())
    write_atomically(out / "theorem.csv", means.to_csv(float_format="%.4g").encode())


def exact_variances(baselines):
    """Of the controls, and of the very nets that one comparison has fitted."""
    exact = Exact()
    sample = Sample(exact.episodes(slice(None)), exact.returns.ravel(), (exact.states // 2).ravel())
    rows, steps = {"none": sample.returns, "centring": baselines.centred(sample)}, baselines.read(sample)
    for name, net in baselines.nets.items():
        rows[name] = baselines.unit * baselines.advantages(net, steps).detach().numpy()
    return {name: exact.variance(advantages.reshape(-1, HORIZON)) for name, advantages in rows.items()}


def coverage(n_repeats, n_episodes=200, fit_steps=5):
    """For each interval, the share of repeats that hold the exact ratio. A short fit is judged as a long one is."""
    model, rows = frozen_model(), []
    for seed in range(n_repeats):
        with playing(model, SmallMDP(), seed) as player:
            baselines, measured = fit_and_judge(player, {"evv": evv}, n_episodes, fit_steps)
        exact = exact_variances(baselines)
        for name, other in (("centring", "none"), ("a2c", "none"), ("evv", "none"), ("evv", "a2c")):
            _, low, high = measured.ratio(name, other)
            rows.append({"ratio": f"{name} / {other}", "held": low <= exact[name] / exact[other] <= high})
    return pd.DataFrame(rows).groupby("ratio")["held"].mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("experiment", choices=["rate", "coverage"])
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--out", type=Path, default=Path("studies/theorem"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.experiment == "rate":
        rate(options.repeats, options.out)
    else:
        print(coverage(options.repeats).to_string())


if __name__ == "__main__":
    main()
