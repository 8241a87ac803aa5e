"""compare_policies, Scenarios and ``sb3-ev evaluate``."""

import pickle
import random
import sys
import tracemalloc
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from sb3_contrib import MaskablePPO, RecurrentPPO
from scipy import stats
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecCheckNan,
    VecFrameStack,
    VecNormalize,
    VecTransposeImage,
)
from toys import TINY, Masked, Toy, every_algorithm, small

from sb3_ev import EVAC, Scenarios, compare_policies
from sb3_ev.cli import main
from sb3_ev.evaluation import report
from sb3_ev.evaluation.scenarios import held_out_seeds

ORDER = spaces.Box(0, 20, (1,), np.float32)
FORK = {"start_method": "fork"}
DIFFERENCE = ["difference", "difference_low", "difference_high"]


class Shop(gym.Env):
    """A unit costs 1 and sells for 2. Demand is uniform up to 20, unless the reset's options give it."""

    observation_space = spaces.Box(0, 100, (2,), np.float32)
    action_space = ORDER

    def __init__(self, days=3, draw=None):
        self.days = days
        self.draw = draw
        self.played = []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.start = (seed, options)
        self.day = 0
        return np.float32([0, 50]), {}

    def step(self, order):
        assert self.action_space.contains(order)
        given = (self.start[1] or {}).get("demands")
        demand = given.pop(0) if given else 20 * (self.draw or self.np_random.random)()
        self.day += 1
        if self.day == self.days:
            self.played.append(self.start[0])
        profit = 2 * min(float(order[0]), demand) - float(order[0])
        return np.float32([self.day % 100, demand]), profit, self.day == self.days, False, {}


def ten(_):
    return 10


def four(_):
    return [4.0]


def by_hand(act, env, seeds):
    returns = []
    for seed in seeds:
        observation, _ = env.reset(seed=seed)
        returns.append(0.0)
        done = False
        while not done:
            observation, reward, terminated, truncated, _ = env.step(act(observation))
            returns[-1] += reward
            done = terminated or truncated
    return np.array(returns)


def returns_of(policy, env, n_episodes=5, **options):
    return compare_policies({"it": policy}, env, n_episodes, **options).attrs["returns"]["it"].to_numpy()


def test_the_table_is_that_of_a_plain_loop_and_scipy():
    shop = Shop()
    table = compare_policies({"ten": ten, "four": four}, shop, 41, against="four")
    seeds = shop.played[:41]
    assert len(set(seeds)) == 41 and min(seeds) >= 2**31 and max(seeds) < 2**32
    first = by_hand(lambda _: np.float32([10]), Shop(), seeds)
    second = by_hand(lambda _: np.float32([4]), Shop(), seeds)
    expected = [first.mean(), *stats.ttest_1samp(first, 0).confidence_interval(), (first - second).mean()]
    expected += [*stats.ttest_rel(first, second).confidence_interval(), (first > second).mean()]
    assert table.loc["ten"].tolist() == pytest.approx([*expected, np.sort(first)[:3].mean()])
    assert table.attrs["returns"].to_dict("list") == {"ten": first.tolist(), "four": second.tolist()}
    assert table.loc["four", DIFFERENCE].tolist() == [0, 0, 0]
    assert not set(seeds) & set(held_out_seeds(41, seed=1))


def test_the_table_works_as_any_dataframe():
    tables = [compare_policies({"ten": ten, "four": four}, Shop(), 3, seed=seed) for seed in (0, 1)]
    assert len(pd.concat(tables)) == 4
    assert tables[0].astype({"worst": int}).nlargest(1, "mean")["mean"].item() == tables[0]["mean"].max()


def test_the_interval_covers_a_known_difference_95_times_in_100():
    """An order of q earns q - q^2 / 20 a day."""
    tables = [compare_policies({"four": four, "ten": ten}, Shop(days=1), 20, seed=seed) for seed in range(100)]
    assert 90 <= sum(t.loc["ten", "difference_low"] < 5 - 3.2 < t.loc["ten", "difference_high"] for t in tables) <= 99


@pytest.mark.parametrize("draw", [None, np.random.random, random.random, lambda: torch.rand(()).item()])
def test_two_copies_differ_by_exactly_zero_wherever_the_noise_comes_from(draw):
    model = PPO("MlpPolicy", Shop(), policy_kwargs=TINY, seed=0)
    envs = make_vec_env(lambda: Shop(draw=draw), 3)
    table = compare_policies({"one": model, "two": model}, envs, 8, deterministic=False)
    assert table.loc["two", DIFFERENCE].tolist() == [0, 0, 0]
    assert table.attrs["verdict"] == "On 8 scenarios, two has the same return as one in every one."
    many = compare_policies(dict.fromkeys("abcdef", ten), Shop(draw=draw), 8).attrs["returns"]
    # A rule's own draws do not shift the demand.
    drawing = returns_of(lambda _: 10 + 0 * (np.random.random() + random.random()), envs, 8)
    assert len(set(drawing)) > 4
    assert drawing.tolist() == many["a"].tolist() == many["f"].tolist()


def test_subprocesses_play_the_same_scenarios_and_are_left_with_their_own():
    envs = make_vec_env(lambda: Shop(draw=np.random.random), 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs=FORK)
    try:
        assert returns_of(ten, envs).tolist() == returns_of(ten, Shop(draw=np.random.random)).tolist()
        demands = envs.step(np.float32([[1], [1]]))[0][:, 1]
        assert demands[0] != demands[1]
    finally:
        envs.close()


def test_an_environment_that_does_not_repeat_gets_welchs_interval():
    with pytest.warns(UserWarning, match="does not repeat"):
        table = compare_policies({"four": four, "ten": ten}, Shop(draw=np.random.default_rng(0).random), 12)
    returns = table.attrs["returns"]
    welch = stats.ttest_ind(returns["ten"], returns["four"], equal_var=False).confidence_interval()
    assert table.loc["ten", DIFFERENCE[1:]].tolist() == pytest.approx(welch)
    assert "unpaired" in table.attrs["verdict"] and not table.attrs["paired"]


def test_the_verdict_allows_for_the_number_of_comparisons():
    gaps = np.tile([-1.0, 1.0], 10) + 0.52
    assert 0.025 < stats.ttest_1samp(gaps, 0).pvalue < 0.05

    def verdict(**returns):
        return report.tabulate(returns, "old", is_paired=True).attrs["verdict"]

    assert verdict(old=0 * gaps, new=gaps) == "On 20 scenarios, new is better than old by 0.52 (0.0398 to 1)."
    several = verdict(old=0 * gaps, new=gaps, bad=gaps - 9)
    assert "too few to tell new from old" in several and "bad is worse than old by 8.48" in several
    assert "too few" in verdict(old=np.zeros(3), new=np.ones(3))
    assert "too few" in verdict(old=np.zeros(1), new=np.ones(1))


@every_algorithm
def test_judging_changes_no_model_statistic_or_generator(algorithm):
    envs = VecNormalize(make_vec_env(Shop, 2))
    model = small(algorithm, envs).learn(30)
    model.policy.set_training_mode(True)

    def state():
        generators = (random.getstate(), np.random.get_state(), torch.get_rng_state().tolist())
        weights = {name: each.tolist() for name, each in model.policy.state_dict().items()}
        return pickle.dumps((generators, weights, envs, model.policy.training, model.num_timesteps))

    before = state()
    table = compare_policies({"model": model, "rule": lambda seen: seen[1]}, envs, 5, deterministic=False)
    assert state() == before
    expected = by_hand(lambda seen: seen[1:].clip(0, 20), Shop(), held_out_seeds(5))
    assert table.attrs["returns"]["rule"].tolist() == expected.tolist()


def test_a_loaded_model_of_ours_brings_its_statistics(tmp_path):
    model = lively(small(EVAC, VecNormalize(make_vec_env(pendulum))).learn(30))
    model.save(tmp_path / "model")
    scale = model.get_vec_normalize_env().normalize_obs
    expected = by_hand(lambda seen: model.predict(scale(seen), deterministic=True)[0], pendulum(), held_out_seeds(5))
    for env in (pendulum(), VecNormalize(make_vec_env(pendulum))):
        assert returns_of(EVAC.load(tmp_path / "model"), env) == pytest.approx(expected)


def test_gymnasiums_own_normalizer_learns_nothing():
    env = gym.wrappers.NormalizeObservation(Shop())
    count = env.obs_rms.count
    assert compare_policies({"ten": ten, "four": four}, env, 3).attrs["paired"]
    assert (env.obs_rms.count, env.update_running_mean) == (count, True)


def lively(model):
    """Its actions depend much on what it sees."""
    with torch.no_grad():
        model.policy.action_net.weight *= 200
    return model


def pixels():
    return Toy(spaces.Box(0, 255, (8, 9, 3), np.uint8), spaces.Box(-9, 9, (1,), np.float32))


def pendulum():
    return gym.make("Pendulum-v1", max_episode_steps=6)


@pytest.mark.parametrize(
    ("make", "wrap", "algorithm"),
    [
        (pendulum, VecNormalize, PPO),
        (pendulum, lambda env: VecFrameStack(VecNormalize(env), 3), PPO),
        (pendulum, lambda env: VecNormalize(VecFrameStack(env, 2)), RecurrentPPO),
        (pendulum, lambda env: VecCheckNan(VecNormalize(env)), PPO),
        (pixels, lambda env: VecTransposeImage(VecFrameStack(env, 2)), PPO),
    ],
)
def test_a_model_sees_what_it_saw_in_training_whatever_env_is_given(make, wrap, algorithm, tmp_path):
    trained = wrap(make_vec_env(make))
    settings = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "policy_kwargs": dict(TINY), "seed": 0}
    model = lively(algorithm("MlpPolicy" if algorithm is PPO else "MlpLstmPolicy", trained, **settings).learn(16))
    if model.get_vec_normalize_env():
        model.get_vec_normalize_env().training = False
    expected = []
    for seed in held_out_seeds(5):
        trained.seed(seed)
        observations = trained.reset()
        state = None
        infos = [{}]
        while "episode" not in infos[0]:
            actions, state = model.predict(observations, state, deterministic=True)
            observations, _, _, infos = trained.step(actions)
        expected.append(infos[0]["episode"]["r"])
    model.save(tmp_path / "model")
    for policy, env in [(model, make()), (model, make_vec_env(make, 2)), (algorithm.load(tmp_path / "model"), trained)]:
        assert returns_of(policy, env) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("algorithm", "env_id"), [(SAC, "Pendulum-v1"), (DQN, "CartPole-v1")])
def test_a_model_that_had_no_normalizer_gets_none(algorithm, env_id):
    def make():
        return gym.make(env_id, max_episode_steps=12)

    model = algorithm("MlpPolicy", make(), buffer_size=20, policy_kwargs=dict(TINY), seed=0).learn(5)
    expected = by_hand(lambda seen: model.predict(seen, deterministic=True)[0], make(), held_out_seeds(5))
    others = VecNormalize(make_vec_env(make))
    others.obs_rms.mean += 5
    assert returns_of(model, others) == pytest.approx(expected)


@pytest.mark.parametrize(("algorithm", "policy"), [(MaskablePPO, "MlpPolicy"), (EVAC, "MaskableMlpPolicy")])
def test_masks_are_obeyed(algorithm, policy):
    model = algorithm(policy, Masked(), seed=0)
    env = Masked()

    def act(seen):
        return model.predict(seen, deterministic=True, action_masks=env.action_masks())[0]

    assert returns_of(model, make_vec_env(Masked, 2)).tolist() == by_hand(act, env, held_out_seeds(5)).tolist()


def test_a_monitor_gives_the_rewards_before_a_wrapper_scaled_them():
    scaled = gym.wrappers.TransformReward(Monitor(Shop()), lambda reward: reward / 100)
    assert returns_of(ten, scaled) == pytest.approx(returns_of(ten, Shop()), abs=1e-6)


def test_memory_does_not_grow_with_the_steps_played():
    def peak(days):
        tracemalloc.start()
        compare_policies({"ten": ten}, Shop(days), 1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1)  # The first call pays for imports.
    assert peak(700) < peak(350) + 4_000


@pytest.mark.parametrize(
    ("policies", "options", "message"),
    [
        ({}, {}, "policies is empty"),
        ([ten], {}, "must be a dict"),
        ({1: ten}, {}, "name must be a string"),
        ({"ten": ten, "bad": "model.zip"}, {}, "'bad' is 'model.zip'. Give a model"),
        ({"ten": ten, "bad": lambda _: [1, 2]}, {}, r"'bad' returned \[1, 2\], which has the shape \(2,\)"),
        ({"ten": ten, "bad": lambda _: np.nan}, {}, "'bad' returned nan, which holds NaN"),
        ({"ten": ten, "bad": lambda _: None}, {}, "'bad' returned None"),
        ({"ten": ten, "bad": lambda _: ([1], None)}, {}, "not an array of numbers"),
        ({"ten": ten, "bad": PPO("MlpPolicy", Toy())}, {}, "'bad' was made for the action space Discrete"),
        ({"bad": PPO("MlpPolicy", Toy(action_space=ORDER))}, {}, "made for the observation space"),
        ({"ten": ten}, {"against": "tem"}, "Did you mean 'ten'"),
        ({"ten": ten}, {"n_episodes": 0}, "n_episodes must be"),
        ({"ten": ten}, {"seed": -1}, "seed must be"),
        ({"ten": ten}, {"figure": "gain.txt"}, "figure must name"),
    ],
)
def test_bad_input_is_refused_before_any_episode(policies, options, message):
    shop = Shop()
    with pytest.raises((TypeError, ValueError), match=message):
        compare_policies(policies, shop, **options)
    assert not shop.played


def test_what_cannot_be_judged_is_refused_with_its_cure(monkeypatch, tmp_path):
    monkeypatch.setattr("sb3_ev.evaluation.playing.DEFAULT_STEP_LIMIT", 50)
    PPO("MlpPolicy", VecNormalize(make_vec_env(Shop)), n_steps=2, batch_size=2).learn(2).save(tmp_path / "model")
    for policy, env, message in [
        (ten, Shop(days=-1), "did not end an episode within 50 steps. Wrap"),
        (lambda _: 3, Toy(), "returned 3, which is none of the choices"),
        (lambda _: 0.5, Toy(), "none of the choices"),
        (lambda _: 0, Toy(reward=lambda _: np.nan), "NaN or infinite reward"),
        (ten, Monitor(Shop(), allow_early_resets=False), "allow_early_resets=True"),
        (ten, VecCheckNan(VecFrameStack(VecNormalize(DummyVecEnv([Shop])), 2)), "inside VecNormalize"),
        (PPO.load(tmp_path / "model"), Shop(), "trained under VecNormalize"),
    ]:
        with pytest.raises(ValueError, match=message):
            returns_of(policy, env)


DAYS = [{"demands": [demand] * 3} for demand in (1, 6, 12, 7, 9)]


@pytest.mark.parametrize("n_envs", [1, 3])
def test_each_listed_scenario_is_played_once_and_in_order(n_envs):
    shops = [Shop() for _ in range(n_envs)]
    envs = DummyVecEnv([lambda shop=shop: Scenarios(shop, DAYS) for shop in shops])
    table = compare_policies({"ten": ten, "four": four}, envs, seed=3)
    assert table.attrs["returns"].to_dict("list") == {"ten": [-24, 6, 30, 12, 24], "four": [-6, 12, 12, 12, 12]}
    assert sum(len(shop.played) for shop in shops) == 10
    with pytest.raises(ValueError, match="lists 5 scenarios"):
        compare_policies({"ten": ten}, envs, 6)


def test_training_meets_every_listed_scenario_and_no_other():
    def played():
        shop = Shop()
        PPO("MlpPolicy", Scenarios(shop, np.array([7, 70, 700])), n_steps=64, n_epochs=1, seed=0).learn(64)
        return shop.played

    assert set(played()) == {7, 70, 700}
    assert played() == played()


@pytest.mark.filterwarnings("ignore:.*WARN")
def test_scenarios_passes_gymnasiums_checks():
    env = Scenarios(gym.make("CartPole-v1"), [5, {"low": 0.01, "high": 0.01}])
    check_env(env, skip_render_check=True)
    assert env.spec.make().reset(seed=3)[0] == pytest.approx([0.01] * 4)


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [([], "is empty"), (5, "not one int"), ({"day": 1}, "not one dict"), ([1, -1], "Scenario 1"), ([0.5], "is 0.5")],
)
def test_a_bad_list_of_scenarios_is_refused(scenarios, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Scenarios(Shop(), scenarios)


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("own_swing.py").write_text(
        "import gymnasium\n"
        "gymnasium.register('Swing-v0', 'gymnasium.envs.classic_control:PendulumEnv', max_episode_steps=5)\n"
        "def brake(seen):\n    return -seen[2:]\n"
    )
    yield
    sys.modules.pop("own_swing", None)
    gym.registry.pop("Swing-v0", None)


@pytest.mark.usefixtures("project")
def test_the_command_takes_rules_files_and_zoo_runs_and_keeps_names_as_text(capsys):
    train = "train --algo evac --env own_swing:Swing-v0 -n 40 --eval-freq -1 -params n_steps:20 n_envs:1"
    assert main(f"{train} normalize:True frame_stack:2 --env-kwargs g:3.0".split()) == 0
    model = PPO("MlpPolicy", "Swing-v0", policy_kwargs=TINY)
    model.save("lr=1")
    policies = ["@$^$=own_swing:brake", "logs/evac/Swing-v0_1", "lr=1.zip"]
    assert main(["evaluate", *policies, "--env", "own_swing:Swing-v0", "--episodes", "4"]) == 0
    assert "than @$^$" in capsys.readouterr().out.replace("from", "than")
    returns = pd.read_csv("evaluation/returns.csv", index_col="scenario")
    assert list(returns) == pd.read_csv("evaluation/summary.csv")["policy"].tolist() == ["'@$^$", *policies[1:]]
    task = gym.make("Swing-v0", g=3.0)
    assert returns["'@$^$"].tolist() == pytest.approx(by_hand(lambda seen: -seen[2:], task, held_out_seeds(4)))
    assert returns["lr=1.zip"].tolist() == pytest.approx(returns_of(model, task, 4))
    assert Path("evaluation/differences.png").read_bytes().startswith(b"\x89PNG")

    assert main(train.split()) == 0
    for words, message in [
        ("logs/evac/Swing-v0_1 logs/evac/Swing-v0_2", "no task in common"),
        ("own_swing:break", "The rule own_swing:break cannot be imported"),
        ("logs", "no run of RL Zoo"),
        ("a=own_swing:brake a=lr=1.zip", "Two policies are named 'a'"),
    ]:
        assert main(["evaluate", *words.split(), "--env", "Swing-v0"]) == 2
        assert message in capsys.readouterr().err


@pytest.mark.usefixtures("project")
def test_baselines_takes_an_id_with_its_module():
    PPO("MlpPolicy", "Pendulum-v1", policy_kwargs=TINY).save("model")
    flags = "--env own_swing:Swing-v0 --criteria sb3_ev:evs --episodes 20 --fit-steps 1"
    assert main(["baselines", "model", *flags.split()]) == 0
    assert "evs" in pd.read_csv("baselines/baselines.csv", index_col=0).index
