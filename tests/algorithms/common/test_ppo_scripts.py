"""What a callback or a trainer that was written for PPO finds, in every class."""

import copy
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize
from toys import Counter, Masked, Toy, Watch, every_algorithm, small, weights

from sb3_ev import EVAC, EVPG


@every_algorithm
def test_a_callback_reads_the_last_updates_metrics_which_are_written_once(algorithm, tmp_path):
    model, seen = small(algorithm, Toy()), []
    model.set_logger(configure(str(tmp_path), ["csv"]))

    def read_and_dump(_):
        seen.append(model.logger.name_to_value.get("train/entropy"))
        model.logger.record("own", 1)
        model.logger.dump()

    model.learn(60, Watch(batch=read_and_dump))
    written = pd.read_csv(tmp_path / "progress.csv")["train/entropy"].dropna().tolist()
    assert seen[0] is None
    assert seen[1:] == pytest.approx(written[:-1])


@every_algorithm
def test_the_vec_envs_buffers_follow_the_steps(algorithm):
    env, checked = DummyVecEnv([Toy]), []

    def check(callback):
        shown = callback.locals
        assert np.array_equal(env.buf_obs[None], shown["new_obs"])
        assert (env.buf_rews[0], env.buf_dones[0]) == (shown["rewards"][0], shown["dones"][0])
        checked.append("terminal_observation" in env.buf_infos[0])

    model = small(algorithm, env).learn(20, Watch(check))
    assert set(checked) == {True, False}
    assert np.array_equal(model.learn(20)._last_obs, env.buf_obs[None])


@every_algorithm
@pytest.mark.parametrize("space", [spaces.Box(-1, 1, (2,)), spaces.MultiDiscrete([2, 3])])
def test_action_dist_holds_the_distribution_that_was_played(algorithm, space):
    model, found = small(algorithm, Toy(action_space=space)), []

    def check(callback):
        copy.deepcopy(model.policy)
        log_prob = model.policy.action_dist.log_prob(torch.as_tensor(callback.locals["actions"]))
        found.append(log_prob.item() == pytest.approx(callback.locals["log_probs"].item()))

    model.learn(20, Watch(check, lambda _: found.append(model.policy.action_dist.entropy().shape == (1,))))
    assert len(found) > 20
    assert all(found)
    assert weights(model).equal(weights(small(algorithm, Toy(action_space=space)).learn(20)))


@every_algorithm
def test_automatic_settings_read_as_numbers_and_stay_automatic(algorithm, tmp_path):
    settings = {"group_size": 1} if algorithm is EVPG else {}
    model = algorithm("MlpPolicy", make_vec_env(lambda: Toy(length=5), 2), seed=0, **settings).learn(1)
    before, n_steps = model.num_timesteps, model.n_steps
    assert model.learn(2 * n_steps, reset_num_timesteps=False).num_timesteps - before == 2 * n_steps
    model.save(tmp_path / "model")
    assert vars(algorithm.load(tmp_path / "model"))["n_steps"] is None
    expected = model.ent_coef + 0.01
    model.ent_coef += 0.01
    assert model.learn(1).ent_coef == expected > 0


@every_algorithm
def test_ent_coef_can_be_a_schedule(algorithm):
    def trained(ent_coef):
        return weights(small(algorithm, Toy(length=5), ent_coef=ent_coef).learn(20))

    assert trained(lambda remaining: 0.5).equal(trained(0.5))
    assert not trained(lambda remaining: 0.5 * remaining).equal(trained(0.5))


@pytest.mark.parametrize(
    "lower",
    [
        lambda model: setattr(model, "learning_rate", 1e-6),
        lambda model: setattr(model, "lr_schedule", lambda _: 1e-6),
        lambda model: model.policy.optimizer.param_groups[0].update(lr=1e-6),
    ],
)
def test_a_rate_that_a_callback_sets_in_vain_is_named_once(lower):
    model = small(EVAC, Toy())
    assert not model.learning_rate
    with pytest.warns(UserWarning, match="Set target_kl") as caught:
        model.learn(40, Watch(lambda _: lower(model)))
    assert [each.category for each in caught].count(UserWarning) == 1


@every_algorithm
def test_evalcallback_obeys_the_masks_of_its_own_environment(algorithm, tmp_path):
    """The environment fails on any action that it has forbidden."""
    judged = make_vec_env(Masked, 2)
    callback = EvalCallback(judged, eval_freq=10, n_eval_episodes=10, best_model_save_path=str(tmp_path), verbose=0)
    small(algorithm, Masked(), "MaskableMlpPolicy").learn(20, callback)
    assert sum(judged.get_attr("n_steps")) >= 40
    assert algorithm.load(tmp_path / "best_model").num_timesteps in (10, 20, 30)


@every_algorithm
@pytest.mark.parametrize("wrap", [lambda env: env, VecNormalize])
@pytest.mark.parametrize("spoiled", [0, 1], ids=["observation", "reward"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_learning_goes_on_after_one_nan(algorithm, wrap, spoiled):
    class Glitch(Toy):
        def step(self, action):
            outcome = list(super().step(action))
            outcome[spoiled] = outcome[spoiled] * (np.nan if self.n_steps == 23 else 1)
            return tuple(outcome)

    model = small(algorithm, wrap(DummyVecEnv([lambda: Glitch(length=5)])))
    with pytest.raises(ValueError, match="NaN"):
        model.learn(40)
    before = weights(model)
    after = weights(model.learn(40, reset_num_timesteps=False))
    assert after.isfinite().all()
    assert not after.equal(before)


def test_episodes_stay_whole_if_the_game_itself_ignores_an_early_reset():
    class Stubborn(Counter):
        def reset(self, **kwargs):
            return (self.shown, {}) if 0 < self.shown[2] < self.length else super().reset(**kwargs)

    env, lengths = VecMonitor(DummyVecEnv([partial(Stubborn, length=n) for n in (3, 7)])), set()
    model = small(EVPG, env)
    for _ in range(2):
        model.learn(60, Watch(batch=lambda buffer: lengths.add(tuple(sorted(buffer.lengths)))))
    assert lengths == {(3, 7)}


def test_restarts_without_a_monitor_draw_a_warning():
    with pytest.warns(UserWarning, match="Add a Monitor"):
        small(EVAC, DummyVecEnv([Toy]), restarts=True).learn(10)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        small(EVAC, VecMonitor(DummyVecEnv([Toy])), restarts=True).learn(10)


@pytest.mark.parametrize(("criterion", "path"), [("evs", "layerwise"), ("a2c", "none")])
def test_evac_reports_its_gradient_path(criterion, path):
    assert small(EVAC, Toy(), criterion=criterion).learn(10).gradient_path.startswith(path)
