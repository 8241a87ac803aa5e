"""Baselines side by side, against an MDP whose variances are known exactly, and the theorem on that MDP."""

import random
import re
import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from toys import TINY, Masked, Toy, weights

from sb3_ev import EVAC, EVPG, EVQ, Reinforce, compare_baselines, evv
from sb3_ev.variance.report import verdict
from sb3_ev.variance.statistics import Variances

ROOT = Path(__file__).parents[2]
THEOREM = runpy.run_path(str(ROOT / "benchmarks" / "theorem.py"))
CONTROLS = ["none", "centring", "a2c", "a2c-weighted"]


def quickly(model, env, criteria="evv", n_episodes=20, **settings):
    return compare_baselines(model, env, criteria, n_episodes, **{"fit_steps": 3, "seed": 0, "verbose": 0} | settings)


def test_each_fit_reaches_its_exact_variance():
    exact = THEOREM["Exact"]()
    table = quickly(THEOREM["frozen_model"](), THEOREM["SmallMDP"](), ["evv", "evs"], 1200, fit_steps=60)
    best, values = map(exact.variance_with, (exact.best_baseline(), exact.mean_by_state(np.ones(3))))
    expected = {
        "none": exact.variance(exact.returns),
        "centring": exact.variance(exact.returns - exact.chances @ exact.returns),
        "a2c": values,
        "a2c-weighted": values,
        "evv": best,
        "evs": best,
    }
    assert table["variance"].drop("shared-starts").to_dict() == pytest.approx(expected, 0.1)
    assert table.loc["evv", "vs_a2c_high"] < 1
    assert table.attrs["verdict"].startswith("Use ev")


def test_the_intervals_hold_the_exact_ratios():
    assert THEOREM["coverage"](15, n_episodes=80, fit_steps=2).mean() > 0.85


def test_the_excess_variance_of_evv_falls_and_that_of_least_squares_does_not():
    exact, means = THEOREM["Exact"](), THEOREM["excess_variances"]([64, 1024], 15).groupby("K").mean()
    floor = exact.variance_with(exact.mean_by_state(np.ones(3))) - exact.variance_with(exact.best_baseline())
    assert -1.5 < THEOREM["slope"](means["evv"]) < -0.7
    assert means.loc[1024, "a2c"] == pytest.approx(floor, 0.1)
    assert 0 < means.loc[1024, "evv"] < floor / 10


def test_two_copies_of_a_criterion_are_not_told_apart():
    table = quickly(EVPG("MlpPolicy", Toy()), Toy(), ["evv", evv, "a2c", "A2C"], 40, fit_steps=10)
    assert list(table.index) == [*CONTROLS, "evv", "evv (2)", "a2c (2)", "shared-starts"]
    assert table.loc["evv"].equals(table.loc["evv (2)"])
    assert table.loc["a2c (2)", "vs_a2c":].tolist() == [1, 1, 1]


class Luck(gym.Env):
    """Pays a hidden N(0, 10^2) from the seed, and +-1 for the action."""

    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.luck = self.np_random.normal(0, 10)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), self.luck + 2 * action - 1, True, False, {}


def test_shared_starts_take_out_the_luck_of_the_seed(tmp_path, capsys):
    # A score is (1, -1) / 2 times the action's sign. If four siblings' signs sum to S, their row is
    # (4 - S^2 / 4) 2 / 3 times that vector, and S^2 / 4 has the variance 1.5.
    model = Reinforce("MlpPolicy", Luck(), policy_kwargs={"net_arch": []}, seed=0)
    table = quickly(model, Luck(), n_episodes=1000, figure=tmp_path / "new" / "luck.png", verbose=1)
    assert table.loc["none", "variance"] == pytest.approx(100 / 2, 0.15)
    assert table.loc["shared-starts", "variance"] == pytest.approx(1.5 * (2 / 3) ** 2 / 2, 0.3)
    printed = capsys.readouterr()
    assert printed.out.splitlines()[-1] == table.attrs["verdict"]
    assert table.attrs["verdict"].startswith("Use shared starts")
    assert "Fitting" in printed.err
    assert (tmp_path / "new" / "luck.png").read_bytes().startswith(b"\x89PNG")


def test_shared_starts_are_left_out_where_seeds_are_ignored(capsys):
    unseeded = np.random.default_rng(0)
    env = gym.wrappers.TransformObservation(Toy(), lambda observation: observation + unseeded.random(), None)
    assert list(quickly(EVPG("MlpPolicy", env), env, verbose=1).index) == [*CONTROLS, "evv"]
    assert re.search("Shared starts are left out: .* (Draw|Use|Give) ", capsys.readouterr().out)


def test_a_task_without_reward_tells_nothing_apart(tmp_path):
    env = Toy(reward=lambda action: 0.0)
    table = quickly(EVPG("MlpPolicy", env), env, figure=tmp_path / "flat.svg")
    assert (table["ratio"] == 1).all()
    assert table.attrs["verdict"].startswith("Nothing can be told apart")


@pytest.mark.parametrize(
    ("sizes", "advice"),
    [
        ((1, 1, 1, 1, 1), "Nothing can be told apart"),
        ((9, 1, 1, 1, 1), "Use centring alone"),
        ((9, 4, 4, 1, 0.97), "Use weighted least squares"),
        ((9, 4, 2, 2, 1), "Use evv: it leaves 0.5"),
    ],
)
def test_the_verdict_is_the_simplest_row_that_is_not_clearly_beaten(sizes, advice):
    terms = np.random.default_rng(0).exponential(size=100)
    rows = {name: size * terms for name, size in zip([*CONTROLS, "evv"], sizes, strict=True)}
    assert verdict(Variances(rows)).startswith(advice)


def test_a_lower_variance_within_the_noise_is_no_advice():
    rows = dict(zip([*CONTROLS, "evv"], np.random.default_rng(0).exponential(size=(5, 30)), strict=True))
    rows["evv"] *= 0.8 * rows["none"].mean() / rows["evv"].mean()
    assert verdict(Variances(rows)).startswith("Nothing can be told apart")


def test_the_model_and_the_generators_do_not_change_and_a_seed_repeats_the_table():
    model = EVPG("MlpPolicy", VecNormalize(make_vec_env(Toy, 2)), policy_kwargs=TINY, seed=0).learn(50)

    def state():
        gradients = [None if each.grad is None else each.grad.tolist() for each in model.policy.parameters()]
        generators = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
        return weights(model).tolist(), gradients, generators, model.env.obs_rms.count, model.centring.sums.tolist()

    before, table = state(), quickly(model, Toy())
    assert state() == before
    with torch.no_grad():
        assert quickly(model, Toy()).equals(table)
    assert not quickly(model, Toy(), seed=1).equals(table)


MIXED = spaces.Dict(a=spaces.Discrete(3), b=spaces.Box(0, 255, (36, 36, 1), np.uint8))


@pytest.mark.parametrize(
    ("algorithm", "policy", "make_env", "settings"),
    [
        (PPO, "MultiInputPolicy", lambda: Toy(MIXED), {"features_extractor_kwargs": {"cnn_output_dim": 4}}),
        (MaskablePPO, "MlpPolicy", Masked, {}),
        (RecurrentPPO, "MlpLstmPolicy", Toy, {"lstm_hidden_size": 4}),
        (EVAC, "MlpPolicy", lambda: make_vec_env(Toy, 3), {"share_features_extractor": False}),
        (EVQ, "MlpPolicy", lambda: Toy(action_space=spaces.Box(-1, 1, (2,)), reward=lambda action: 1.0), {}),
    ],
)
def test_any_actor_critic_and_a_custom_criterion(algorithm, policy, make_env, settings):
    model, seen = algorithm(policy, make_env(), policy_kwargs=TINY | settings, seed=0), []

    def own(estimate):
        seen.append(len(estimate.actions) == sum(estimate.lengths))
        return estimate.gradients[:, -1].square().sum()

    table = quickly(model, make_env(), {"last column": own}, fit_steps=2)
    assert set(seen) == {True}
    assert 0 < table.loc["last column", "low"] < table.loc["last column", "ratio"] < 1


def test_without_centring_and_without_the_weight_on_steps():
    env = Toy(length=3, reward=lambda action: 1.0)
    model = EVPG("MlpPolicy", env, gamma=0.5, discount_steps=False, policy_kwargs=TINY, seed=0)
    table = quickly(model, env, center_returns=False)
    assert table.loc["centring", "variance"] < 1e-12 < 1e-3 < table.loc["a2c", "variance"]
    assert table.loc["a2c-weighted", "vs_a2c"] == pytest.approx(1, 1e-3)
    assert quickly(model, env, discount_steps=True).loc["none", "variance"] < 0.8 * table.loc["none", "variance"]


def test_what_is_refused_before_any_step():
    model = EVPG("MlpPolicy", env := Toy())
    for settings, message in (
        ({"n_episodes": 5}, "n_episodes must be a whole number, 20 or more"),
        ({"criteria": ["evv", "evx"]}, "Unknown criterion 'evx'"),
        ({"figure": "table.docx"}, r"\.png"),
        ({"figure": Path(__file__) / "table.png"}, "is a file"),
    ):
        with pytest.raises(ValueError, match=message):
            quickly(model, env, **settings)
    with pytest.raises(ValueError, match="use_sde=False"):
        quickly(PPO("MlpPolicy", "Pendulum-v1", use_sde=True), env)
    with pytest.raises(TypeError, match="no actor-critic"):
        quickly(DQN("MlpPolicy", env, buffer_size=1), env)
    assert env.n_steps == 0


def test_a_task_that_never_ends_and_a_criterion_that_fails():
    with pytest.raises(ValueError, match=r"did not end .* gymnasium\.wrappers\.TimeLimit"):
        quickly(EVPG("MlpPolicy", Toy(), episode_step_limit=50), Toy(length=10**9), lambda estimate: 1 / 0)
    with pytest.raises(ValueError, match="'lambda' gave inf"):
        quickly(EVPG("MlpPolicy", Toy()), Toy(), lambda estimate: evv(estimate) / 0)


def test_the_batterys_seed_fixes_its_noise_and_shared_starts_take_that_out():
    battery = runpy.run_path(str(ROOT / "examples" / "battery.py"))
    model = EVPG("MlpPolicy", battery["Battery"](), policy_kwargs=TINY, seed=0)
    assert quickly(model, battery["Battery"](), n_episodes=40).loc["shared-starts", "vs_a2c"] < 0.1
