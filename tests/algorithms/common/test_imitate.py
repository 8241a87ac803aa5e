"""Starting a policy at a rule."""

import io
import warnings

import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecCheckNan, VecFrameStack, VecNormalize
from toys import Masked, Recall, Toy, every_algorithm, small, weights

from sb3_ev import EVAC, EVPG, EVQ, compare_policies

WIDE = spaces.Box(0, 1000, (3,))
STATES = np.random.default_rng(0).uniform(0, 1000, (200, 3)).astype(np.float32)


@pytest.fixture(autouse=True)
def short_fits(monkeypatch):
    monkeypatch.setattr("sb3_ev.algorithms.common.imitation._LEAST_STEPS", 100)


def order(observation):
    return np.float32([10 + observation[0] / 100])


def shop():
    """It pays most for the rule's order, and takes orders of up to 5,000."""
    return Toy(WIDE, spaces.Box(0, 5000, (1,)), length=5, reward=lambda action: -abs(float(action[0]) - 15))


@every_algorithm
def test_the_policy_acts_as_the_rule_with_noise_of_its_size_and_nothing_is_counted(algorithm, tmp_path, capsys):
    model = small(algorithm, shop(), tensorboard_log=str(tmp_path), verbose=1)
    capsys.readouterr()
    assert model.imitate(order, 500) is model
    assert model.predict(STATES, deterministic=True)[0] == pytest.approx(np.array([*map(order, STATES)]), abs=1)
    assert model.policy.log_std.exp().item() == pytest.approx(0.2 * 15, rel=0.1)
    assert (model.num_timesteps, model._n_updates, capsys.readouterr().out, [*tmp_path.iterdir()]) == (0, 0, "", [])
    assert model.learn(20).num_timesteps >= 20
    assert list(tmp_path.iterdir())


@pytest.mark.parametrize("algorithm", [EVPG, EVAC, EVQ])
def test_the_baseline_is_ready_and_the_first_updates_keep_a_good_rule(algorithm):
    model = algorithm("MlpPolicy", shop(), gamma=0.5, seed=0).imitate(lambda _: 15.0, 3000)
    model.save(file := io.BytesIO())
    model = algorithm.load(file, shop())
    # The noise of 3 misses by 2.4 on average, which the discount nearly doubles.
    if algorithm is EVPG:
        baseline = model.centring.sums[0] / model.centring.weights[0]
    else:
        baseline = model.policy.predict_values(torch.as_tensor(STATES)).mean().item()
    assert baseline == pytest.approx(-4.2, abs=1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The replay lacks")
        assert model.learn(3000).predict(STATES, deterministic=True)[0].mean() == pytest.approx(15, abs=1)


@pytest.mark.parametrize(
    ("space", "rule"),
    [
        (spaces.Discrete(3), lambda state: 2 * int(state[0] > 500)),
        (spaces.MultiDiscrete([2, 3]), lambda state: [int(state[1] > 500), 2]),
        (spaces.MultiBinary(2), lambda state: state[:2] > 500),
        (spaces.Box(0, 9, (1, 2), np.int64), lambda state: [[3, 7]]),
    ],
)
def test_every_action_space(space, rule):
    model = small(EVAC, Toy(WIDE, space)).imitate(rule, 500)
    wanted = np.reshape([rule(state) for state in STATES], (200, -1))
    assert (model.predict(STATES, deterministic=True)[0].reshape(200, -1).round() == wanted).mean() > 0.93
    assert 0.2 < (model.predict(STATES)[0].reshape(200, -1).round() == wanted).all(1).mean() < 0.8 or space.shape[1:]


def test_the_rule_sees_the_tasks_own_units_and_the_states_of_both_players():
    seen = []
    played = []

    def make():
        return Toy(WIDE, spaces.Box(0, 5000, (1,)), reward=lambda action: played.append(float(action[0])) or 0.0)

    def rule(observation):
        seen.append(observation)
        return 15.0

    small(EVAC, VecFrameStack(VecCheckNan(VecNormalize(make_vec_env(make, 2))), 2)).imitate(rule, 100)
    assert np.shape(seen) == (60, 3)
    assert np.mean(seen) == pytest.approx(500, abs=100)
    assert played[:20] == [15] * 20
    assert np.std(played[20:60]) == pytest.approx(3, rel=0.4)


def test_a_model_with_memory_teaches_another(monkeypatch):
    monkeypatch.setattr("sb3_ev.algorithms.common.imitation._LARGE_NET_SHARE", 3)

    class Remembers:
        def predict(self, observations, state, episode_start, deterministic):
            cues = np.where(episode_start, observations[:, 0] > 0, state)
            return cues.astype(int), cues

    model = small(EVAC, Recall(), "MlpLstmPolicy", policy_kwargs={"lstm_hidden_size": 8, "net_arch": []})
    table = compare_policies({"learned": model.imitate(Remembers(), 100)}, Recall(), 20)
    assert table.loc["learned", "mean"] == 1


def test_masks_are_obeyed_and_a_rule_that_breaks_them_is_named():
    model = small(EVPG, env := Masked(), "MaskableMlpPolicy")
    before = weights(model)
    with pytest.raises(ValueError, match=r"The rule returned 0, which action_masks\(\) forbids"):
        model.imitate(lambda _: 0, 100)
    assert weights(model).equal(before)
    model.imitate(lambda _: np.flatnonzero(env.action_masks())[-1], 200)
    assert model.predict(np.zeros(3), deterministic=True, action_masks=np.array([True, True, False]))[0] == 1


@pytest.mark.parametrize(
    ("rule", "n_steps", "message"),
    [
        (lambda _: np.nan, 100, "NaN"),
        (lambda _: [1, 2], 100, "shape"),
        ("order", 100, "Give a model"),
        (order, 3, "n_steps must be"),
    ],
)
def test_bad_input_is_refused_before_any_step(rule, n_steps, message):
    model = small(EVPG, env := shop())
    with pytest.raises((TypeError, ValueError), match=message):
        model.imitate(rule, n_steps)
    assert env.n_steps == 0


def test_a_rule_that_fails_midway_leaves_a_model_that_can_imitate_another():
    model = small(EVAC, env := shop())
    before = weights(model)
    with pytest.raises(ValueError, match="NaN"):
        model.imitate(lambda observation: order(observation) if env.n_steps < 150 else np.nan, 500)
    assert weights(model).equal(before)
    found = model.imitate(order, 500).predict(STATES, deterministic=True)[0]
    assert np.abs(found - np.array([*map(order, STATES)])).mean() < 1


def test_weights_that_were_set_give_way_to_the_rule():
    model = small(EVAC, shop())
    model.set_parameters(small(EVAC, shop(), seed=1).get_parameters())
    found = model.imitate(order, 500).predict(STATES, deterministic=True)[0]
    assert np.abs(found - np.array([*map(order, STATES)])).mean() < 1


def test_forced_steps_do_not_wash_the_rule_out():
    class MostlyForced(Toy):
        def action_masks(self):
            return np.array([True, self.left == 1, self.left == 1])

    env = MostlyForced(length=5)
    model = small(EVAC, env, "MaskableMlpPolicy").imitate(lambda _: 2 * (env.left == 1), 300)
    actions = model.predict(np.zeros((300, 3)), action_masks=np.ones((300, 3), bool))[0]
    assert (actions == 2).mean() == pytest.approx(0.68, abs=0.12)


def test_a_set_up_that_cannot_work_is_refused_before_the_policy_changes():
    small(EVAC, VecNormalize(make_vec_env(Toy))).learn(50).save(file := io.BytesIO())
    strict = small(EVAC, Monitor(shop(), allow_early_resets=False))
    for model, message in ((EVAC.load(file, Toy()), "VecNormalize"), (strict, "allow_early_resets")):
        before = weights(model)
        with pytest.raises(ValueError, match=message):
            model.imitate(order, 100)
        assert weights(model).equal(before)
