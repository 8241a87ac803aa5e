"""SB3's callbacks, wrappers and loggers around our algorithms."""

import subprocess
import sys

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from stable_baselines3.common import callbacks, logger
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor, load_results
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from toys import Toy, Watch, weights

from sb3_ev import EVAC, EVPG, Reinforce


def fixed(n_envs=1, algorithm=EVPG, **settings):
    """A model whose episodes take five steps."""
    return algorithm("MlpPolicy", make_vec_env(lambda: Toy(length=5), n_envs), n_episodes=2, seed=0, **settings)


def test_the_defaults_solve_cartpole():
    model = EVPG("MlpPolicy", "CartPole-v1", seed=1).learn(60_000)
    assert isinstance(model, OnPolicyAlgorithm)
    rewards = model.get_env().env_method("get_episode_rewards")[0]
    assert np.convolve(rewards, np.ones(20) / 20, "valid").max() >= 475
    assert evaluate_policy(model, model.get_env(), 5)[0] > 200


def test_callbacks_see_what_they_see_in_sb3():
    model, seen = fixed(n_envs=3), []

    def check(callback):
        shown = callback.locals
        assert shown["self"] is model
        assert shown["rollout_buffer"] is model.rollout_buffer
        assert {len(shown[key]) for key in ("new_obs", "actions", "clipped_actions", "rewards", "infos")} == {3}
        assert np.array_equal(shown["obs_tensor"], model._last_obs)
        values, log_probs, _ = model.policy.evaluate_actions(shown["obs_tensor"], torch.as_tensor(shown["actions"]))
        assert shown["values"].equal(values)
        assert shown.get("log_probs").equal(log_probs)
        seen.append((callback.num_timesteps, shown["dones"].tolist(), sorted(shown["infos"][0])))

    model.learn(1, [Watch(check)])
    assert seen[0] == (2, [False] * 3, ["TimeLimit.truncated"])
    assert seen[4:] == [(10, [True, True, False], ["TimeLimit.truncated", "episode", "terminal_observation"])]


@pytest.mark.parametrize("n_envs", [1, 3])
def test_a_callback_can_shape_the_rewards(n_envs):
    model = fixed(n_envs).learn(1, Watch(lambda callback: callback.locals["rewards"].fill(7)))
    assert model.rollout_buffer.rewards.tolist() == [7] * 10


def test_evaluation_checkpoints_and_events(tmp_path):
    evaluation = callbacks.EvalCallback(Monitor(Toy()), eval_freq=15, best_model_save_path=tmp_path, verbose=0)
    checkpoints = callbacks.CheckpointCallback(22, tmp_path)
    moments = []
    event = callbacks.EveryNTimesteps(20, Watch(lambda callback: moments.append(callback.num_timesteps)))
    fixed().learn(50, [evaluation, checkpoints, event])
    assert moments == [20, 40]
    saved = sorted(path.name for path in tmp_path.iterdir())
    assert saved == ["best_model.zip", "rl_model_22_steps.zip", "rl_model_44_steps.zip"]


def test_save_freq_means_what_it_does_in_ppo_while_environments_rest(tmp_path):
    fixed(n_envs=8).learn(100, callbacks.CheckpointCallback(40 // 8, tmp_path))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["rl_model_40_steps.zip", "rl_model_80_steps.zip"]


def test_a_resting_environment_shows_its_last_info():
    class Costly(Toy):
        def step(self, action):
            return *super().step(action)[:4], {"cost": self.n_steps}

    seen = []
    env = DummyVecEnv([lambda: Monitor(Costly(length=1)), lambda: Monitor(Costly(length=3))])
    EVPG("MlpPolicy", env).learn(1, Watch(lambda callback: seen.append(callback.locals["infos"][0])))
    assert [(info["cost"], "episode" in info) for info in seen] == [(1, True), (1, False), (1, False)]
    with pytest.raises(KeyError, match="n_episodes at least"):
        fixed(n_envs=3).learn(1, Watch(lambda callback: callback.locals["infos"][2]["cost"]))


def test_a_resting_environment_repeats_no_news():
    class Scored(Toy):
        def step(self, action):
            *outcome, info = super().step(action)
            return *outcome, {"score": self.n_steps} if outcome[2] else info

    scores, env = [], DummyVecEnv([lambda: Scored(length=1), lambda: Scored(length=3)])
    watch = Watch(lambda callback: scores.extend(info.get("score") for info in callback.locals["infos"]))
    EVPG("MlpPolicy", env).learn(1, watch)
    assert [score for score in scores if score] == [1, 3]


@pytest.mark.parametrize("algorithm", [EVPG, EVAC])
def test_a_subclass_of_a_counting_callback_fires_at_ppos_steps(algorithm):
    class Noting(callbacks.CheckpointCallback):
        def _on_step(self):
            moments.append(self.num_timesteps)
            return True

    moments, env = [], make_vec_env(Toy, 3, seed=0)
    model = algorithm("MlpPolicy", env, seed=0).learn(50, Noting(1, "unused"))
    assert moments == list(range(3, model.num_timesteps + 1, 3))


def test_stop_training_callbacks():
    assert fixed().learn(1000, callbacks.StopTrainingOnMaxEpisodes(3)).num_timesteps == 15
    threshold = callbacks.StopTrainingOnRewardThreshold(-1)
    evaluation = callbacks.EvalCallback(Monitor(Toy()), callback_on_new_best=threshold, eval_freq=12, verbose=0)
    assert fixed().learn(1000, evaluation).num_timesteps == 12


def test_evaluating_in_the_training_environment_is_refused():
    env = gym.make("CartPole-v1")
    with pytest.raises(ValueError, match="environment of its own"):
        EVPG("MlpPolicy", env).learn(1, callbacks.EvalCallback(env))


@pytest.mark.filterwarnings("ignore:rich is experimental")
def test_the_progress_bar_counts_no_resting_environment():
    bar = callbacks.ProgressBarCallback()
    model = fixed(n_envs=5).learn(100, bar)
    assert bar.pbar.n == model.num_timesteps == 100
    assert fixed().learn(20, progress_bar=True).num_timesteps == 20


def test_the_monitor_file_holds_the_batches_episodes_only(tmp_path):
    lengths = []
    env = make_vec_env(Toy, 3, monitor_dir=str(tmp_path))
    EVPG("MlpPolicy", env, n_episodes=4).learn(50, Watch(batch=lambda buffer: lengths.extend(buffer.lengths)))
    env.close()
    assert sorted(load_results(tmp_path)["l"]) == sorted(lengths)


def test_vec_normalize_feeds_the_buffer_and_counts_each_step():
    env = VecNormalize(make_vec_env(lambda: Toy(gym.spaces.Box(100, 101, (2,)), length=5), 2))
    model = EVPG("MlpPolicy", env, n_episodes=2).learn(100)
    assert np.abs(model.rollout_buffer.observations).max() < 5
    assert env.ret_rms.count == pytest.approx(100, abs=0.01)


def test_logs_read_back_with_every_update(tmp_path):
    model = fixed(learning_rate=lambda remaining: 0.01 * remaining, baseline_learning_rate=0.5)
    model.set_logger(logger.configure(str(tmp_path), ["csv", "json", "tensorboard"]))
    model.learn(35)
    model.logger.close()
    events = EventAccumulator(str(tmp_path)).Reload()
    tables = (
        pd.read_csv(tmp_path / "progress.csv"),
        pd.read_json(tmp_path / "progress.json", lines=True, precise_float=True),
    )
    names = "policy_loss baseline_loss entropy gradient_norm gradient_variance reduction_ratio learning_rate"
    for key in ["rollout/ep_rew_mean", "rollout/ep_len_mean", "time/fps", *(f"train/{n}" for n in names.split())]:
        assert [event.step for event in events.Scalars(key)] == [10, 20, 30, 40]
        for table in tables:
            assert table[key].tolist() == pytest.approx([event.value for event in events.Scalars(key)], 1e-5)
    assert tables[0]["train/learning_rate"].tolist() == pytest.approx([0.01 * 25 / 35, 0.01 * 15 / 35, 0.01 / 7, 0])
    assert tables[0]["train/baseline_learning_rate"].tolist() == [0.5] * 4


@pytest.mark.parametrize(("log_interval", "steps"), [(3, [30, 60, 70]), (None, [])])
def test_log_interval_includes_the_last_update(tmp_path, log_interval, steps):
    fixed(algorithm=Reinforce, tensorboard_log=str(tmp_path)).learn(70, log_interval=log_interval).logger.close()
    events = EventAccumulator(str(tmp_path / "Reinforce_1")).Reload()
    logged = events.Scalars("train/reduction_ratio") if events.Tags()["scalars"] else []
    assert [(event.step, event.value) for event in logged] == [(step, 1) for step in steps]


def test_the_console_shows_the_first_and_last_updates_and_few_between(capsys, monkeypatch):
    monkeypatch.setattr("sb3_ev.algorithms.common.logs.CONSOLE_SECONDS", 1e6)
    fixed(verbose=1).learn(200)
    printed = capsys.readouterr().out
    assert [line.split()[-2] for line in printed.splitlines() if "n_updates" in line] == ["1", "20"]
    assert printed.count("gradient_path: layerwise") == 1


def test_budget_and_decay_in_updates(tmp_path):
    model = fixed(learning_rate=0.1, baseline_learning_rate=0.2, max_updates=5, decay_every=2, decay_rate=0.5)
    model.set_logger(logger.configure(str(tmp_path), ["csv"]))
    table = pd.read_csv(model.learn(10**6).logger.dir + "/progress.csv")
    assert table["train/learning_rate"].tolist() == [0.1, 0.1, 0.05, 0.05, 0.025]
    assert model.baseline_optimizer.param_groups[0]["lr"] == 0.05


def test_a_hand_written_loop_equals_learn():
    model = fixed(step="optimizer")
    _, callback = model._setup_learn(20)
    callback.on_training_start(locals(), globals())
    for _ in range(2):
        assert model.collect_rollouts(model.env, callback, model.rollout_buffer, n_rollout_steps=model.n_steps)
        model.train()
        model.dump_logs()
    assert weights(model).equal(weights(fixed(step="optimizer").learn(20)))


def test_set_env_moves_the_training():
    model, env = fixed().learn(10), Toy(length=2)
    model.set_env(env)
    model.learn(8, reset_num_timesteps=False)
    assert (env.n_steps, model.num_timesteps) == (8, 18)


def test_torchs_thread_count_is_given_back():
    torch.set_num_threads(2)
    try:
        fixed().learn(1)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)


def test_the_import_loads_no_optional_dependency():
    optional = {"sb3_contrib", "rl_zoo3", "optuna", "minigrid", "distributed", "seaborn", "yaml"}
    script = "import sys, sb3_ev; sb3_ev.EVPG('MlpPolicy', 'CartPole-v1').learn(1); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "sb3_ev" in loaded
    assert not optional & set(loaded)
