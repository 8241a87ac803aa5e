"""What a run of a study plays, and what it records."""

import enum
import json
from copy import deepcopy
from pathlib import Path
from typing import ClassVar

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from toys import Counter, Toy

from sb3_ev.study import Variant, compare
from sb3_ev.study.running.run import Goal
from sb3_ev.study.storage import text

pytestmark = pytest.mark.usefixtures("no_figures")


def study(env, methods="evv", n_timesteps=60, seeds=1, goal=None, out="study", eval_episodes=0, **hyperparams):
    options = {"n_timesteps": n_timesteps, "seeds": seeds, "goal": goal, "out": out, "probes": 0}
    options["eval_episodes"] = eval_episodes
    result = compare(env, methods, conf_file="defaults", hyperparams={"n_episodes": 2} | hyperparams, **options)
    assert not result.failures
    return result.summary


class SeedNoter(Toy):
    seeds: ClassVar[list[int]] = []

    def __init__(self, **_):
        super().__init__()

    def reset(self, *, seed=None, options=None):
        self.seeds.extend([] if seed is None else [seed])
        return super().reset(seed=seed)


@pytest.mark.parametrize(("n_envs", "expected"), [(1, [0, 1, 5]), (3, [0, 1, 2, 3, 4, 5, 15, 16, 17])])
def test_each_seed_has_environments_of_its_own(register, n_envs, expected):
    SeedNoter.seeds.clear()
    study(register("Noter-v0", SeedNoter), seeds=[0, 1, 5], n_envs=n_envs, n_episodes=3)
    assert SeedNoter.seeds == expected


def test_a_study_of_format_1_goes_on_with_its_seeding(register, capsys):
    defaults_then = {"learning_rate": 6e-3, "n_epochs": 1, "ent_coef": 0.01, "discount_steps": True}
    study(register("Noter-v0", SeedNoter, colour=Colour.RED), n_envs=3, **defaults_then)
    manifest = json.loads(Path("study/study.json").read_text())
    manifest["settings"]["registered"]["kwargs"] = {"colour": "Colour"}  # That format stored the type alone.
    Path("study/study.json").write_text(json.dumps({"format_version": 1, "settings": manifest["settings"]}))
    SeedNoter.seeds.clear()
    study("Noter-v0", seeds=2, n_envs=3)
    assert SeedNoter.seeds == [1, 2, 3]
    assert "neighbouring seeds share environments" in capsys.readouterr().err


class NoInfo(gym.Wrapper):
    def step(self, action):
        return *self.env.step(action)[:4], {}


class Lives(gym.Wrapper):
    """Ends a life after every second step, and goes on with the game."""

    is_over = True

    def step(self, action):
        self.shown, reward, self.is_over, truncated, info = self.env.step(action)
        return self.shown, reward, self.is_over or self.shown[2] % 2 == 0, truncated, info

    def reset(self, **options):
        return self.env.reset(**options) if self.is_over else (self.shown, {})


CUT = {"gymnasium.wrappers.TimeLimit": {"max_episode_steps": 4}}
SCALED = {"gymnasium.wrappers.ClipReward": {"min_reward": 0, "max_reward": 0.5}}


@pytest.mark.parametrize("method", ["evv", "sb3-a2c-defaults"])
@pytest.mark.parametrize(("wrappers", "length"), [([CUT], 4), ([SCALED, CUT], 4), ([NoInfo], 10), ([Lives], 10)])
def test_every_episode_behind_a_wrapper_counts_with_the_tasks_own_reward(register, method, wrappers, length):
    env = register("Ten-v0", Counter, length=10)
    assert study(env, method, n_timesteps=40, eval_episodes=12, env_wrapper=wrappers)["eval_reward"].item() == length
    curve = pd.read_csv(f"study/runs/{method}/seed-0.csv").dropna(subset="reward")
    assert set(curve["reward"]) == {length}
    assert curve["episodes"].sum() == 40 // length


class HalfAreLong(Counter):
    """Environments with an odd seed take 7 steps, and the others 1."""

    def __init__(self, pay):
        super().__init__()
        self.pay = pay

    def reset(self, *, seed=None, options=None):
        self.length = self.length if seed is None else 1 + 6 * (seed % 2)
        return super().reset()

    def step(self, action):
        shown, _, *rest = super().step(action)
        return shown, self.pay, *rest


@pytest.mark.parametrize(("pay", "goal", "reached"), [(1, 4.1, 0), (1, 4, 1), (-1, -3.9, 0)])
def test_a_goal_is_judged_on_whole_batches(register, pay, goal, reached):
    env = register("Half-v0", HalfAreLong, pay=pay)
    summary = study(env, n_timesteps=300, goal=goal, n_envs=44, n_episodes=44, group_size=1)
    assert summary["reached_goal"].item() == reached


def test_where_batches_cut_episodes_a_goal_waits_for_every_environment(register):
    peer = Variant("wide", "sb3-a2c-defaults", {"n_envs": 44})
    summary = study(register("Half-v0", HalfAreLong, pay=-1), peer, n_timesteps=44 * 30, goal=-1.1)
    assert summary["reached_goal"].item() == 0  # The first 22 episodes all pay -1.


def test_with_one_environment_a_goal_takes_the_last_20_episodes():
    goal = Goal(10.5, n_envs=1, whole_batches=True)
    goal.add([{"r": reward} for reward in range(20)])
    assert not goal.reached
    goal.add([{"r": 20}, {"r": -100}])
    assert goal.reached


Colour = enum.Enum("Colour", "RED BLUE")


@pytest.mark.parametrize(
    ("first", "other"),
    [
        (np.float32, np.float64),
        ({(0, 1): 1.0}, {(1, 0): 1.0}),
        ({np.int64(1): {"a", "b"}}, {np.int64(1): {"a"}}),
        (Colour.RED, Colour.BLUE),
        (np.dtype("int8"), b"int8"),
        (float("nan"), 0.0),
        (Path("one"), Path("two")),
        (object(), np.sum),
    ],
    ids=lambda value: type(value).__name__,
)
def test_an_argument_that_is_no_json_is_stored_alike_each_time_and_unlike_another(first, other):
    stored = json.loads(json.dumps(text.plain({"value": first})))
    assert not text.differences(stored, text.plain({"value": deepcopy(first)}))
    assert text.differences(stored, text.plain({"value": other}))


@pytest.mark.parametrize("registered", [True, False])
def test_such_an_argument_is_taken_and_cannot_change(register, registered):
    def run(value, seeds):
        register("Noter-v0", SeedNoter, **{"value": value} if registered else {})
        return study("Noter-v0", n_timesteps=4, seeds=seeds, **{} if registered else {"env_kwargs": {"value": value}})

    run({(0, 1): [Colour.RED, np.float32, float("nan")]}, seeds=1)
    assert run({(0, 1): [Colour.RED, np.float32, float("nan")]}, seeds=2)["seeds"].item() == 2
    with pytest.raises(ValueError, match="other settings"):
        run({(0, 1): [Colour.BLUE, np.float32, float("nan")]}, seeds=3)


def test_the_budget_can_be_raised_while_no_run_has_finished(register):
    env, options = register("Long-v0", Counter, length=30), {"seeds": 1, "probes": 0}
    (error,) = compare(env, "sb3-a2c", n_timesteps=10, **options).failures.values()
    assert "Raise n_timesteps" in error
    assert compare(env, "sb3-a2c", n_timesteps=40, **options).summary["final_reward"].item() == 30
    assert not list(Path("study").rglob("*.error"))


def test_the_device_reaches_the_model_and_may_change(register, monkeypatch):
    env, options = register("Toy-v0", Toy), {"n_timesteps": 10, "probes": 0}
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    with pytest.raises(ValueError, match="no CUDA device"):
        compare(env, "evv", seeds=1, device="cuda:0", **options)
    assert compare(env, "sb3-a2c", seeds=1, device="meta", out="meta", **options).failures  # It holds no numbers.
    compare(env, "evv", seeds=1, device="cpu", **options)
    assert compare(env, "evv", seeds=2, **options).summary["seeds"].item() == 2


def test_the_device_can_be_a_setting_and_is_not_stored(register):
    env, options = register("Toy-v0", Toy), {"n_timesteps": 10, "probes": 0, "seeds": 1}
    methods = ["sb3-a2c", Variant("own", "sb3-a2c", {"device": "CPU"})]
    assert list(compare(env, methods, hyperparams={"device": "meta"}, **options).failures) == [("sb3-a2c", 0)]
    assert not compare(env, [*methods, "evv"], hyperparams={"device": "meta"}, device="cpu", **options).failures
    assert not compare(env, ["evac", Variant("own", "sb3-a2c")], **options).failures
    assert not any("device" in path.read_text() for path in Path("study/runs").rglob("*.json"))
