"""What train, enjoy and the search do with their flags, and what is left when a run ends badly."""

import errno
import os
import pickle
import signal
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import optuna
import pytest
from gymnasium import spaces
from gymnasium.envs.classic_control import CartPoleEnv
from gymnasium.envs.registration import EnvSpec
from torch import nn
from toys import Masked, Toy, weights

from sb3_ev import EVAC, EVPG, EVQ
from sb3_ev.cli import main
from sb3_ev.zoo.config import auto_policy
from sb3_ev.zoo.patches import stand_ins

TRAIN = "train --seed 1 --eval-freq -1 -n 60"
SEARCH = "train --seed 0 -optimize --no-optim-plots --eval-episodes 1 --storage sqlite:///s.db --study-name s"


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


def run(command):
    return main(command.split())


def saved(number=1, env_id="CartPole-v1"):
    return EVPG.load(f"logs/evpg/{env_id}_{number}/{env_id}.zip")


def trials():
    return optuna.load_study(study_name="s", storage="sqlite:///s.db").trials


def register(monkeypatch, make):
    monkeypatch.setitem(gym.registry, "Own-v0", EnvSpec("Own-v0", make, max_episode_steps=5))


def test_evq_trains_goes_on_from_its_replay_is_enjoyed_and_is_searched():
    settings = "--algo evq --env Pendulum-v1 -n 400 --hyperparams learning_starts:2e2 critic_arch:[8] mix:0.5"
    assert run(f"{TRAIN} {settings} buffer_size:1k --save-replay-buffer") == 0
    assert run(f"{TRAIN} {settings} --trained-agent logs/evq/Pendulum-v1_1/Pendulum-v1.zip") == 0
    first, second = (EVQ.load(f"logs/evq/Pendulum-v1_{number}/Pendulum-v1.zip") for number in (1, 2))
    assert (first.buffer_size, first.learning_starts, first.critic_arch, first.mix) == (1000, 200, [8], 0.5)
    assert not second.policy.action_net.weight.equal(first.policy.action_net.weight)
    assert run("enjoy --algo evq --env Pendulum-v1 --no-render -n 5") == 0
    assert run(f"{TRAIN} {settings} gamma:None normalize:true") == 0
    assert run("enjoy --algo evq --env Pendulum-v1 --no-render -n 5") == 0
    assert run(f"{SEARCH} --algo evq --env Pendulum-v1 -n 400 --n-trials 1 --n-evaluations 1") == 0
    assert {"replay_ratio", "mix"} <= trials()[0].params.keys()


def statistics(number):
    return pickle.loads(Path(f"logs/evq/Own-v0_{number}/Own-v0/vecnormalize.pkl").read_bytes())


def test_a_failed_run_keeps_its_replay_and_the_resumed_one_its_statistics(monkeypatch):
    pay = iter(range(50))
    register(monkeypatch, lambda: Toy(reward=lambda action: 1 / (49 - next(pay, 0))))
    train = f"{TRAIN} --algo evq --env Own-v0 --save-replay-buffer -params n_steps:20 ent_coef:auto"
    assert run(f"{train} normalize:true") == 2
    model = EVQ.load("logs/evq/Own-v0_1/rl_model_49_steps.zip")
    model.load_replay_buffer("logs/evq/Own-v0_1/replay_buffer.pkl")
    assert model.replay_buffer.size() == 40

    def fill_disk(self, path):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(EVQ, "save_replay_buffer", fill_disk)
    assert run(f"{train} --trained-agent logs/evq/Own-v0_1/rl_model_49_steps.zip") == 2
    assert statistics(2).obs_rms.count > statistics(1).obs_rms.count + 59
    assert EVQ.load("logs/evq/Own-v0_2/Own-v0.zip").num_timesteps == 60
    assert "normalize\n    - true" in Path("logs/evq/Own-v0_2/Own-v0/config.yml").read_text()


def test_the_automatic_policy_obeys_masks(monkeypatch):
    register(monkeypatch, lambda: Masked())
    assert run(f"{TRAIN} --algo evac --env Own-v0 -params n_steps:30") == 0
    assert type(EVAC.load("logs/evac/Own-v0_1/Own-v0.zip").policy).__name__ == "MaskableActorCriticPolicy"


def test_a_runs_saved_config_trains_the_same_model_and_enjoy_reads_it():
    settings = (
        "policy_kwargs:{activation_fn:relu} normalize:dict(norm_reward=false) frame_stack:None vec_env_wrapper:None "
        "monitor_kwargs:dict(info_keywords=()) -params learning_rate:lin_1e-2 --env-kwargs sutton_barto_reward:true"
    )
    assert run(f"{TRAIN} -n 1e2 --algo EVPG -params {settings}") == 0
    assert run("train --seed 1 --eval-freq -1 -conf logs/evpg/CartPole-v1_1/CartPole-v1/config.yml") == 0
    assert weights(saved(2)).equal(weights(saved(1)))
    assert (saved(2).policy.activation_fn, saved(2)._total_timesteps) == (nn.ReLU, 100)
    assert {episode["r"] for episode in saved(2).ep_info_buffer} == {-1}
    assert run("enjoy --no-render -n 5") == 0


def test_a_python_file_can_give_classes_and_schedules():
    Path("own_settings.py").write_text(
        "from stable_baselines3.ppo import MlpPolicy\n"
        "hyperparams = {'default': dict(policy=MlpPolicy, learning_rate=abs)}"
    )
    assert run(f"{TRAIN} -conf own_settings.py") == 0
    assert saved().learning_rate is abs


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-params policy:MlpPolicy.", "Did you mean 'MlpPolicy'"),
        ("-params policy:nowhere.Policy", "Cannot import nowhere.Policy, the custom policy"),
        ("-params env_wrapper:gymnasium.wrappers.Nothing", "the env_wrapper"),
        ("-params learning_rate:true", "learning_rate must be"),
        ("-params gamma:2 n_epochs:3 -optimize", "gamma must be"),
        ("-params n_envs:2000 --vec-env subproc", "Lower n_envs"),
        ("--env nowhere:Pole-v0", "Cannot import 'nowhere'"),
        ("-n 0", "--n-timesteps must be"),
        ("--eval-episodes 0", "--eval-episodes must be"),
        ("--n-eval-envs 1e9", "--n-eval-envs is too large"),
        ("--trial-id 3", "Add --storage"),
        ("--trial-id 3 --storage sqlite:///s.db --study-name s", "has no trial 3"),
    ],
)
def test_a_bad_flag_stops_the_command_before_training(flags, message, capsys):
    assert run(f"{TRAIN} {flags}") == 2
    assert message in capsys.readouterr().err
    assert not list(Path().glob("logs/**/*.zip"))


def test_an_id_can_name_the_module_that_registers_it(monkeypatch):
    monkeypatch.setitem(gym.registry, "Named-v0", None)  # So that it is removed afterwards.
    del gym.registry["Named-v0"]
    Path("named_games.py").write_text(
        "import gymnasium as gym\ngym.register('Named-v0', gym.spec('CartPole-v1').entry_point)"
    )
    assert run(f"{TRAIN} --env named_games:Named-v0") == 0
    assert saved(env_id="Named-v0").num_timesteps >= 60
    assert run("enjoy --env named_games:Named-v0 --no-render -n 5") == 0


def test_a_failed_run_keeps_its_model_and_does_not_hide_the_last_good_one(monkeypatch, capsys):
    class Fragile(CartPoleEnv):
        steps = 0

        def step(self, action):
            self.steps += 1
            if self.steps > 70:
                raise OSError("the simulator has gone")
            return super().step(action)

    register(monkeypatch, Fragile)
    flags = "--env Own-v0"
    assert run(f"{TRAIN} {flags} -params n_episodes:2") == 0
    assert run(f"{TRAIN} {flags} -params n_episodes:2 -n 200") == 2
    (checkpoint,) = Path("logs/evpg/Own-v0_2").glob("*.zip")
    assert EVPG.load(checkpoint)._n_updates == 7
    capsys.readouterr()
    assert run(f"enjoy {flags} --no-render -n 5") == 0
    assert f"Loading {Path('logs/evpg/Own-v0_1/Own-v0.zip')}" in capsys.readouterr().out
    assert run(f"enjoy {flags} --no-render -n 5 --load-last-checkpoint") == 0
    assert f"Loading {checkpoint}" in capsys.readouterr().out
    assert run(f"enjoy {flags} --no-render --load-best") == 2


def test_runs_in_a_folder_with_brackets_do_not_overwrite_each_other():
    assert run(f"{TRAIN} -f logs[a]") == run(f"{TRAIN} -f logs[a]") == 0
    assert len(list(Path("logs[a]").rglob("*.zip"))) == 2


@pytest.mark.skipif(os.name != "posix", reason="sends signals to single processes")
def test_ctrl_c_in_mid_step_saves_the_model_of_environments_in_subprocesses(monkeypatch):
    main_process = os.getpid()

    class Interrupted(CartPoleEnv):
        steps = 0

        def step(self, action):
            self.steps += 1
            if self.steps == 13 and self.np_random_seed == 2:  # The second worker, while the first has replied.
                os.kill(os.getpid(), signal.SIGINT)
                os.kill(main_process, signal.SIGINT)
                return *super().step(action)[:4], {"larger than a pipe": np.zeros(10**6)}
            return super().step(action)

    register(monkeypatch, Interrupted)
    # A forked worker starts at once.
    monkeypatch.setattr(stand_ins, "make_vec_env", partial(stand_ins.make_vec_env, start_method="fork"))
    usual_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert run(f"{TRAIN} --env Own-v0 -n 1000 --vec-env subproc -params n_envs:2 n_episodes:2 normalize:true") == 0
    finally:
        signal.signal(signal.SIGINT, usual_handler)
    assert saved(env_id="Own-v0")._n_updates == 2
    assert Path("logs/evpg/Own-v0_1/Own-v0/vecnormalize.pkl").is_file()


def test_a_search_scores_trials_that_end_early_and_keeps_the_settings_of_flags():
    assert run(f"{SEARCH} --n-trials 2 -n 1e6 -params max_updates:1 gamma:0.5 n_episodes:3") == 0
    assert [trial.value >= 8 for trial in trials()] == [True, True]
    assert not {"one_minus_gamma", "n_episodes", "group_size"} & trials()[0].params.keys()


def test_the_natural_step_groups_and_automatic_batches_from_a_file():
    Path("own.yml").write_text(
        "default: {policy: MlpPolicy, n_episodes: null, step: Natural, target_kl: lin_2e-2, criterion: EVs, "
        "group_size: 2.0}"
    )
    assert run(f"{TRAIN} -conf own.yml") == 0
    model = saved()
    assert (model.n_episodes, model.step, model.criterion, model.group_size) == (None, "natural", "evs", 2)
    assert model.target_kl(0.5) == 0.01


def test_the_natural_step_by_flag_replaces_the_files_passes():
    assert run(f"{TRAIN} --env Pendulum-v1 -params step:natural") == 0
    model = saved(env_id="Pendulum-v1")
    assert (model.step, model.n_epochs, model.n_episodes) == ("natural", 1, 8)


class Shows(gym.Env):
    action_space = spaces.Discrete(2)

    def __init__(self, space):
        self.observation_space = space

    def reset(self, *, seed=None, options=None):
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), float(action), False, False, {}


def image(*shape):
    return spaces.Box(0, 255, shape, np.uint8)


@pytest.mark.parametrize(
    ("space", "policy"),
    [
        (image(36, 36, 3), "ActorCriticCnnPolicy"),
        (image(7, 7, 3), "ActorCriticPolicy"),
        (spaces.Dict(view=image(1, 36, 36), level=spaces.Discrete(3)), "MultiInputActorCriticPolicy"),
        (spaces.Dict(view=image(3, 7, 7)), "ActorCriticPolicy"),
        (spaces.Dict(arm=spaces.Dict(angle=spaces.Box(0, 1))), "ActorCriticPolicy"),
        (spaces.Tuple([spaces.Discrete(3), spaces.Discrete(2)]), "ActorCriticPolicy"),
    ],
)
def test_evac_trains_on_any_observations_with_no_file(space, policy, monkeypatch):
    register(monkeypatch, lambda: Shows(space))
    assert run(f"{TRAIN} --algo evac --env Own-v0 -n 10 -params n_steps:10") == 0
    model = EVAC.load("logs/evac/Own-v0_1/Own-v0.zip")
    assert (type(model.policy).__name__, model._n_updates) == (policy, 1)
    assert run("enjoy --algo evac --env Own-v0 --no-render -n 3") == 0


def test_the_automatic_policy_sees_what_vec_wrappers_and_normalizing_leave(monkeypatch):
    register(monkeypatch, lambda: Shows(spaces.Dict(view=image(36, 36, 3), level=spaces.Discrete(3))))
    wrapper = {"stable_baselines3.common.vec_env.VecExtractDictObs": {"key": "view"}}
    entry = {"policy": "auto", "vec_env_wrapper": [wrapper]}
    normalizing = (False, True, {"norm_obs": False})
    policies = [auto_policy.resolve(entry | {"normalize": each}, "Own-v0")["policy"] for each in normalizing]
    assert policies == ["CnnPolicy", "MlpPolicy", "CnnPolicy"]


def test_the_automatic_policy_sees_what_the_wrappers_leave():
    raw = auto_policy.resolve({"policy": "auto"}, "MiniGrid-Empty-5x5-v0")
    assert raw == {"policy": "MlpPolicy", "env_wrapper": ["minigrid.wrappers.FlatObsWrapper"]}
    wrappers = {"env_wrapper": ["minigrid.wrappers.RGBImgObsWrapper", "minigrid.wrappers.ImgObsWrapper"]}
    wrapped = auto_policy.resolve({"policy": "auto"} | wrappers, "MiniGrid-Empty-5x5-v0")
    assert wrapped == {"policy": "CnnPolicy"} | wrappers
