"""EVAC and EVQ learn from every step that was played, as the policy saw it."""

import io
import itertools
from copy import deepcopy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.callbacks import EvalCallback, StopTrainingOnMaxEpisodes
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from toys import TINY, Masked, Toy, Watch, every_algorithm, small, weights

from sb3_ev import EVAC, EVQ

both = pytest.mark.parametrize("algorithm", [EVAC, EVQ])
DIAL = spaces.Box(-1, 1, (1,))


def dial(length=5):
    return Toy(action_space=DIAL, length=length, reward=lambda action: -abs(float(action[0]) + 0.5))


def setting(model):
    return model.predict(np.zeros(3), deterministic=True)[0].item()


def reloaded(model, env):
    file = io.BytesIO()
    model.save(file)
    return type(model).load(file, env)


@pytest.mark.parametrize("period", [1, 7, 10])
@pytest.mark.parametrize(
    ("algorithm", "policy", "wrap"),
    [(EVAC, "MlpLstmPolicy", VecNormalize), (EVQ, "MlpPolicy", VecNormalize), (EVQ, "MaskableMlpPolicy", None)],
)
def test_stops_do_not_change_what_a_batch_holds(algorithm, policy, wrap, period):
    def trained(stops_every):
        # A stop changes which random numbers choose the actions, so the rewards do not depend on them.
        task = Masked() if "Mask" in policy else Toy(reward=lambda action: 1.0)
        env = make_vec_env(lambda: gym.wrappers.TimeLimit(deepcopy(task), 4), 2)
        settings = TINY | ({"lstm_hidden_size": 4} if "Lstm" in policy else {})
        model = small(algorithm, wrap(env) if wrap else env, policy, policy_kwargs=settings)
        batches = []

        def note(buffer):
            batches.append(np.dstack([buffer.observations, buffer.episode_starts, buffer.advantages]))

        while not batches:
            watch = Watch(lambda callback: callback.n_calls < stops_every and not batches, note)
            model.learn(1000, watch, reset_num_timesteps=False)
        return batches[0], len(model.ep_info_buffer) > 3

    expected, _ = trained(100)
    found, has_episodes = trained(period)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert has_episodes


@both
@pytest.mark.parametrize("between", ["nothing", "reset", "save"])
def test_one_episode_at_a_time_is_learned_from(algorithm, between):
    model = small(algorithm, dial(), n_steps=20)
    before = weights(model)
    for _ in range(9):
        model.learn(1000, StopTrainingOnMaxEpisodes(1), reset_num_timesteps=between == "reset")
        model = reloaded(model, dial()) if between == "save" else model
    assert model._steps_learned == 40
    assert not weights(model).equal(before)


def test_a_reset_after_a_stop_cuts_the_episode_and_bootstraps():
    model = small(EVAC, Toy(length=100))
    model.learn(1000, Watch(lambda callback: callback.n_calls < 4))
    model.learn(1)
    assert model._batch.segments.lengths.tolist() == [4, 6]
    assert model._batch.segments.bootstraps.all()


def test_evq_learns_from_a_small_budget_and_in_jobs_that_save_only_the_model():
    assert setting(EVQ("MlpPolicy", dial(), seed=0).learn(800)) < -0.25
    model = EVQ("MlpPolicy", dial(), seed=0).learn(200)
    for _ in range(3):
        model = reloaded(model, dial()).learn(200, reset_num_timesteps=False)
    assert model.replay_buffer.size() == 800
    assert setting(model) < -0.25


@both
@pytest.mark.parametrize("reading", [3, 45])
def test_one_glitch_leaves_the_first_layer_reading_its_feature(algorithm, reading):
    count = itertools.count()
    env = gym.wrappers.TransformObservation(
        Toy(), lambda row: row + np.eye(3)[0] * 9999 * (next(count) == reading), None
    )
    layer = small(algorithm, env, n_steps=20).learn(100).policy.mlp_extractor.policy_net[0]
    sizes = layer.weight.norm(dim=0)
    assert sizes[0] > sizes[1] / 3


def test_one_step_per_update_is_sacs_default_in_evq_and_refused_in_evac():
    assert EVQ("MlpPolicy", dial(), n_steps=1).n_steps == 200
    with pytest.raises(ValueError, match="Raise n_steps, or use more environments"):
        EVAC("MlpPolicy", dial(), n_steps=1)


@both
def test_normalized_integers_reach_a_callbacks_buffer_uncut(algorithm):
    env = VecNormalize(make_vec_env(lambda: Toy(spaces.Box(0, 50, (2,), np.int64))))
    seen = []
    model = small(algorithm, env).learn(10, Watch(lambda callback: seen.append(callback.locals["new_obs"])))
    assert np.array_equal(model.rollout_buffer.observations[1:], seen[:-1])


@both
@pytest.mark.parametrize("shape", [(), (1,), (1, 2)])
def test_a_last_observation_is_broadcast_as_the_others_are(algorithm, shape):
    def make():
        space = spaces.Box(0, 9, (2,))
        env = gym.wrappers.TransformObservation(Toy(length=9), lambda _: np.full(shape, 7.0), space)
        return gym.wrappers.TimeLimit(env, 3)

    model = small(algorithm, DummyVecEnv([make])).learn(10)
    assert model._batch.segments.rows.observations.tolist() == [[7, 7]] * 14


@every_algorithm
def test_a_model_brings_its_statistics_to_a_new_vec_normalize_and_refuses_none(algorithm):
    trained = VecNormalize(make_vec_env(Toy))
    model = small(algorithm, trained).learn(10)
    loaded = reloaded(reloaded(model, None), VecNormalize(make_vec_env(Toy)))
    model.set_env(VecNormalize(make_vec_env(Toy)))
    for each in (loaded, model):
        assert np.array_equal(each.env.obs_rms.var, trained.obs_rms.var)
        assert each.learn(1).env.obs_rms.count > trained.obs_rms.count
    with pytest.raises(ValueError, match="lacks those statistics"):
        reloaded(model, Toy()).learn(1)
    unscaled = reloaded(model, VecNormalize(make_vec_env(Toy), norm_obs=False)).learn(1)
    assert reloaded(unscaled, Toy()).learn(1).num_timesteps > 0


def test_an_evaluation_without_the_masks_is_refused():
    model = small(EVAC, Masked(), "MaskableMlpPolicy")
    with pytest.raises(ValueError, match="no action_masks"):
        model.learn(1, EvalCallback(make_vec_env(Toy)))


@pytest.mark.parametrize("norm_obs", [True, False])
def test_a_new_vec_normalize_that_was_tried_out_still_gets_the_saved_statistics(norm_obs):
    trained = VecNormalize(make_vec_env(Toy), norm_obs=norm_obs, clip_obs=1)
    model = small(EVAC, trained).learn(100)
    new = VecNormalize(make_vec_env(Toy), norm_obs=norm_obs)
    new.reset()
    new.step([0])
    reloaded(model, new)
    assert new.ret_rms.var == trained.ret_rms.var
    assert new.normalize_obs(np.float32([0.1, 0.2, 1])) == pytest.approx(
        trained.normalize_obs(np.float32([0.1, 0.2, 1]))
    )


@every_algorithm
def test_a_model_that_is_loaded_with_a_rate_of_zero_plays_and_does_not_learn(algorithm):
    small(algorithm, Toy()).learn(40).save(file := io.BytesIO())
    model = algorithm.load(file, Toy(), custom_objects={"learning_rate": 0.0, "lr_schedule": lambda _: 0.0})
    before = weights(model)
    assert weights(model.learn(60)).equal(before)
