"""The replay and its targets. An observation is (environment, episode, step), so a row says where it came from."""

import io
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3 import SAC
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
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
    rows = replay.sequences(np.arange(replay.n_added - replay.size(), replay.n_added), 5)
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
    rows = replay.in_order()[0]
    assert len(np.unique(rows.observations, axis=0)) == replay.size()
    assert (rows.kinds != REACHED).sum() == 200
    assert len(replay.rows.observations) < 1.3 * replay.size()


def test_first_steps_are_drawn_as_often_as_later_ones():
    replay = filled(counters([4]), 100, 4000).replay_buffer
    rows = replay.sequences(replay.draw(2000), 16)
    counts = np.bincount(rows.observations[rows.kinds != REACHED, 2].astype(int))
    assert counts / counts.sum() == pytest.approx([0.25] * 4, abs=0.01)


def test_behind_vec_normalize_the_steps_are_raw():
    raw, normalized = (filled(wrap(counters([3, 50], 7)), 10, 60) for wrap in (lambda env: env, VecNormalize))
    expected, found = (model.replay_buffer.in_order()[0] for model in (raw, normalized))
    np.testing.assert_allclose(found.observations, expected.observations, atol=1e-4)
    assert (found.rewards.tolist(), found.kinds.tolist()) == (expected.rewards.tolist(), expected.kinds.tolist())
    with pytest.raises(ValueError, match="Make VecNormalize the outer"):
        EVQ("MlpPolicy", VecFrameStack(VecNormalize(counters([3])), 2))


def test_a_callbacks_bonus_is_replayed():
    model = small(EVQ, counters([3]), n_steps=20)
    rows = model.learn(40, Watch(batch=lambda buffer: buffer.rewards.__iadd__(2))).replay_buffer.in_order()[0]
    assert rows.rewards[rows.kinds != REACHED] == pytest.approx(3)


def test_the_state_at_a_batchs_end_has_its_own_mask():
    env = Masked()
    env.lengths = (100, 100)
    model = small(EVQ, env, "MaskableMlpPolicy", n_steps=20)
    for _ in range(4):
        rows = model.learn(1, reset_num_timesteps=False).replay_buffer.in_order()[0]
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
    assert pickle.loads(pickle.dumps(loaded, 5)).learn(100).replay_buffer.size() == min(capacity, 150)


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
