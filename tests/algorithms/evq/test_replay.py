"""The replay and its targets. An observation is (environment, episode, step), so a row says where it came from."""

import io
import pickle
import tracemalloc
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3 import SAC
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)
from toys import Counter, Masked, Toy, Watch, small

from sb3_ev import EVQ
from sb3_ev.algorithms.evq.critic import lambda_returns
from sb3_ev.algorithms.evq.replay import CONTINUES, ENDS, REACHED


class Fresh(Counter):
    """SB3's own stepping would lose the last observation of an episode to the reset that writes over it."""

    def step(self, action):
        observation, *rest = super().step(action)
        return observation.copy(), *rest


def counters(lengths, limit=100):
    return DummyVecEnv(
        [partial(lambda i, n: gym.wrappers.TimeLimit(Fresh(i, n), limit), *e) for e in enumerate(lengths)]
    )


def filled(env, n_steps, *calls, **settings):
    model = small(EVQ, env, n_steps=n_steps, learning_starts=10**6, **settings)
    for steps in calls:
        model.learn(steps)
    return model


@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.integers(1, 9), st.integers(2, 7), st.integers(2, 70))
def test_a_target_follows_one_episode_of_one_environment_even_at_the_seam(lengths, limit, n_steps, capacity):
    replay = filled(counters(lengths, limit), n_steps, 30, 25, buffer_size=capacity).replay_buffer
    rows = replay.sequences(np.arange(replay.n_added - replay.n_rows, replay.n_added), 5)
    where, kinds = rows.observations.reshape(6, -1, 3), rows.kinds.reshape(6, -1)
    assert (np.diff(where, axis=0)[kinds[:-1] == CONTINUES] == [0, 0, 1]).all()
    # Each step pays 1, and a state is worth the steps that its episode has left.
    left = np.take(lengths, where[..., 0].astype(int)) - where[..., 2]
    assert ((left == 1) == (kinds == ENDS))[kinds != REACHED].all()
    assert lambda_returns(rows.rewards.reshape(6, -1), left, kinds, 1, 0.7) == pytest.approx(left)


def test_lambda_returns_worked_example():
    kinds = np.array([[CONTINUES, CONTINUES, ENDS, CONTINUES, REACHED]]).T
    found = lambda_returns(np.array([[1.0, 2, 4, 8, 0]]).T, np.array([[99.0, 10, 20, 99, 40]]).T, kinds, 0.5, 0.75)
    second = 2 + 0.5 * (0.25 * 20 + 0.75 * 4)
    assert found.ravel().tolist() == [1 + 0.5 * (0.25 * 10 + 0.75 * second), second, 4, 28, 40]


def test_each_observation_is_stored_once_and_memory_is_taken_as_it_fills():
    replay = filled(counters([3, 50], limit=7), 10, 200).replay_buffer
    rows = replay.resized(10**4).rows
    assert len(np.unique(rows.observations, axis=0)) == replay.n_rows
    assert (rows.kinds != REACHED).sum() == 200
    assert len(replay.rows.observations) < 1.3 * replay.n_rows


def test_first_steps_are_drawn_as_often_as_later_ones():
    replay = filled(counters([4]), 100, 4000).replay_buffer
    rows = replay.sequences(replay.draw(2000), 16)
    counts = np.bincount(rows.observations[rows.kinds != REACHED, 2].astype(int))
    assert counts / counts.sum() == pytest.approx([0.25] * 4, abs=0.01)


def test_behind_vec_normalize_the_steps_are_raw():
    raw, normalized = (filled(wrap(counters([3, 50], 7)), 10, 60) for wrap in (lambda env: env, VecNormalize))
    expected, found = (model.replay_buffer.resized(10**4).rows for model in (raw, normalized))
    np.testing.assert_allclose(found.observations, expected.observations, atol=1e-4)
    assert (found.rewards.tolist(), found.kinds.tolist()) == (expected.rewards.tolist(), expected.kinds.tolist())


def test_a_callbacks_bonus_is_replayed():
    model = small(EVQ, counters([3]), n_steps=20)
    rows = model.learn(40, Watch(batch=lambda buffer: buffer.rewards.__iadd__(2))).replay_buffer.resized(10**4).rows
    assert rows.rewards[rows.kinds != REACHED] == pytest.approx(3)


def test_the_state_at_a_batchs_end_has_its_own_mask():
    env = Masked()
    env.lengths = (100, 100)
    model = small(EVQ, env, "MaskableMlpPolicy", n_steps=20)
    for _ in range(4):
        rows = model.learn(1, reset_num_timesteps=False).replay_buffer.resized(10**4).rows
        assert rows.action_masks[-1].tolist() == env.action_masks().tolist()


@pytest.mark.parametrize("capacity", [1000, 25])
def test_a_saved_replay_is_loaded_whole_or_its_newest_part(tmp_path, capacity):
    model = small(EVQ, counters([3, 50], 7), buffer_size=50)
    model.learn(80, CheckpointCallback(1, str(tmp_path), save_replay_buffer=True)).save_replay_buffer(
        tmp_path / "replay"
    )
    assert (tmp_path / "rl_model_replay_buffer_80_steps.pkl").is_file()
    loaded = small(EVQ, counters([4]), buffer_size=capacity)
    loaded.load_replay_buffer(tmp_path / "replay")
    sequences = [
        replay.sequences(np.arange(replay.n_added - min(capacity, 50), replay.n_added), 4).arrays()
        for replay in (model.replay_buffer, loaded.replay_buffer)
    ]
    assert all(map(np.array_equal, *sequences))
    assert pickle.loads(pickle.dumps(loaded, 5)).learn(100).replay_buffer.n_rows == min(capacity, 150)


def test_a_replay_of_another_kind_is_refused(tmp_path):
    small(EVQ, Toy()).learn(10).save_replay_buffer(file := io.BytesIO())
    SAC("MlpPolicy", "Pendulum-v1", buffer_size=10).save_replay_buffer(tmp_path / "sac")
    model = EVQ("MlpPolicy", make_vec_env("Pendulum-v1"))
    files = {
        "same task": io.BytesIO(file.getvalue()),
        "not a whole replay": io.BytesIO(file.getvalue()[:100]),
        "holds a ReplayBuffer": tmp_path / "sac",
        "Upgrade": io.BytesIO(pickle.dumps({"format_version": 99})),
    }
    for message, source in files.items():
        with pytest.raises(ValueError, match=message):
            model.load_replay_buffer(source)


class Doubled(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        observations, rewards, dones, infos = self.venv.step_wait()
        return observations, 2 * rewards, dones, infos


def test_with_a_wrapper_outside_vec_normalize_the_steps_are_those_that_the_policy_saw():
    model = filled(Doubled(VecFrameStack(VecNormalize(counters([5]), norm_reward=False), 2)), 10, 10)
    rows = model.replay_buffer.resized(10).rows
    assert np.array_equal(rows.observations, model.rollout_buffer.observations[:, 0])
    assert rows.rewards.tolist() == [2] * 10


def test_an_integer_state_at_a_time_limit_comes_back_whole_from_vec_normalize():
    def make():
        space = spaces.Box(0, 999, (3,), np.int64)
        return gym.wrappers.TimeLimit(gym.wrappers.TransformObservation(Fresh(3, 9), np.int64, space), 2)

    expected, found = (filled(wrap(DummyVecEnv([make])), 50, 50) for wrap in (VecMonitor, VecNormalize))
    assert np.array_equal(found.replay_buffer.rows.observations, expected.replay_buffer.rows.observations)


class Alternating(Fresh):
    def action_masks(self):
        return np.arange(2) == self.shown[2] % 2


@pytest.mark.parametrize("wrap", [lambda env: env, VecMonitor])
@pytest.mark.parametrize("vec_env", [DummyVecEnv, partial(SubprocVecEnv, start_method="fork")])
def test_the_state_at_a_time_limit_has_its_own_mask(wrap, vec_env):
    env = vec_env([lambda: gym.wrappers.TimeLimit(Alternating(length=9), 3)])
    rows = small(EVQ, wrap(env), "MaskableMlpPolicy").learn(20).replay_buffer.resized(99).rows
    assert np.array_equal(rows.action_masks.argmax(1), rows.observations[:, 2] % 2)
    assert all("step" not in vars(each) for each in getattr(env, "envs", ()))
    env.close()


def test_added_steps_are_sampled_as_sacs_are():
    env = make_vec_env(lambda: Toy(action_space=spaces.Box(2, 6, (1,))), 2)
    replays = [algorithm("MlpPolicy", env).replay_buffer for algorithm in (EVQ, partial(SAC, buffer_size=99))]
    found = []
    for replay in replays:
        for time in range(4):
            states = np.float32([[0, time, 0], [1, time, 0]])
            infos = [{}, {"TimeLimit.truncated": time == 2}]
            later = states + np.float32([0, 1, time == 2])
            replay.add(
                states, later, np.float32([[time / 4], [-1]]), np.float32([time, 9]), np.full(2, time == 2), infos
            )
        found.append(np.unique(np.hstack(replay.sample(300)[:5]), axis=0))
    np.testing.assert_allclose(*found, atol=1e-6)
    assert replays[0].size() == 8
    assert replays[0].rows.actions[0] == 4
    with pytest.raises(ValueError, match="do not fit"):
        replays[0].add(states[:, :2], states, np.zeros((2, 1)), np.zeros(2), np.zeros(2), infos)
    replays[0].reset()
    with pytest.raises(ValueError, match="empty"):
        replays[0].sample(1)


def test_demonstrations_teach_what_the_played_steps_do_not():
    model = small(EVQ, Toy(length=1, reward=lambda action: 0.0), n_steps=20, replay_ratio=20)
    states = np.random.default_rng(0).uniform(-1, 1, (3000, 3))
    actions = np.arange(3000) % 3
    model.replay_buffer.add(states, states, actions, actions == 1, np.ones(3000), [{}] * 3000)
    assert (model.learn(160).predict(states, deterministic=True)[0] == 1).mean() > 0.9


def test_sacs_networks_name_their_equivalent_and_gsdes_noise_is_ignored():
    model = EVQ("MlpPolicy", "Pendulum-v1", policy_kwargs={"log_std_init": -3, "use_expln": True})
    assert model.policy.log_std.exp().item() == pytest.approx(1.4)
    for name, equivalent in {"actor": "model.policy", "critic": "model.q_net"}.items():
        with pytest.raises(AttributeError, match=equivalent):
            getattr(model, name)


def test_a_replay_is_saved_beside_its_model_with_no_copy_and_refused_if_a_byte_changes(tmp_path):
    model = small(EVQ, Toy(spaces.Box(-1, 1, (500,))))
    states = np.ones((1000, 500))
    model.replay_buffer.add(states, states, np.zeros(1000), np.zeros(1000), np.ones(1000), [{}] * 1000)
    model.save(tmp_path / "lr0.1", exclude=["replay_buffer"])
    tracemalloc.start()
    model.save_replay_buffer(tmp_path / "lr0.1")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    content = bytearray((tmp_path / "lr0.1.pkl").read_bytes())
    assert peak < len(content) / 10
    loaded = EVQ.load(tmp_path / "lr0.1")
    loaded.load_replay_buffer(tmp_path / "lr0.1")
    assert loaded.replay_buffer.size() == 1000
    content[len(content) // 2] ^= 1
    with pytest.raises(ValueError, match="checksum"):
        loaded.load_replay_buffer(io.BytesIO(content))


def test_a_saved_model_holds_its_newest_steps_or_all_if_asked(monkeypatch):
    monkeypatch.setattr("sb3_ev.algorithms.evq.evq._MOST_SAVED_BYTES", 290)
    model = small(EVQ, counters([4])).learn(40)
    for include, episodes in (([], {7, 8, 9}), (["replay_buffer"], set(range(10)))):
        file = io.BytesIO()
        model.save(file, include=include)
        assert set(EVQ.load(file).replay_buffer.rows.observations[:, 1]) == episodes
