"""Which settings and label each method of a study gets."""

import inspect
import json
import shutil
from pathlib import Path

import gymnasium as gym
import pytest
from gymnasium import spaces
from toys import Toy

import sb3_ev
from sb3_ev.cli import main
from sb3_ev.study import Variant, compare
from sb3_ev.study.methods import arguments, label
from sb3_ev.study.planning.settings import Origins, TaskSettings

pytestmark = pytest.mark.usefixtures("no_figures")
SMALL = {"seeds": 1, "probes": 0, "n_timesteps": 40}


def stored(method):
    return json.loads(Path(f"study/runs/{method}/seed-0.json").read_text())["hyperparams"]


def task_settings(env_id, conf_file, overrides):
    return TaskSettings(env_id, conf_file, overrides, ["evpg"], Origins())


def settings_of(method, task):
    return task.of(Variant(method, method))


def test_peers_get_our_wrappers_and_keep_their_tuning():
    task = task_settings("CartPole-v1", "paper/cartpole-config1", {"env_wrapper": "a.B", "normalize": True})
    with pytest.raises(ValueError, match="max_updates:None"):
        settings_of("sb3-ppo", task)
    task.shared["max_updates"] = None
    settings = settings_of("sb3-ppo", task)
    assert (settings["env_wrapper"], settings["normalize"], settings["n_steps"]) == ("a.B", True, 32)


def test_a_peer_keeps_zoos_tuning_and_none_of_its_wrappers():
    settings = settings_of("sb3-ppo", task_settings("CarRacing-v3", "defaults", {}))
    assert not {"env_wrapper", "frame_stack"} & settings.keys()
    assert (settings["policy"], settings["n_steps"], settings["n_timesteps"]) == ("CnnPolicy", 512, 100_000)


def test_an_atari_entry_serves_every_method(register):
    env = register("Game-v0", "ale_py.env:AtariEnv")
    Path("games.yml").write_text(
        "default: {policy: MlpPolicy, n_timesteps: 1}\natari: {policy: CnnPolicy, n_timesteps: 7, frame_stack: 2}"
    )
    task = task_settings(env, "games.yml", {})
    for method in ("evv", "sb3-ppo", "sb3-dqn-defaults"):
        expected = {"policy": "CnnPolicy", "n_timesteps": 7, "frame_stack": 2}
        assert settings_of(method, task).items() >= expected.items()
    assert settings_of("sb3-ppo", task)["n_steps"] == 128  # Zoo's own Atari entry.


def test_a_peer_at_its_defaults_has_only_a_policy_and_the_budget():
    task = task_settings("CartPole-v1", None, {})
    expected = {"policy": "MlpPolicy", "n_timesteps": task.shared["n_timesteps"]}
    assert settings_of("sb3-trpo-defaults", task) == expected


def test_off_policy_and_other_peers_run_and_say_how_they_were_tuned(register):
    env = register("Pendulum-v9", Toy, action_space=spaces.Box(-1, 1, (1,)))
    register("Toy-v0", Toy)
    methods = ["sb3-td3", "sb3-sac-defaults", "SB3_ARS", Variant("tiny", "sb3-ppo-defaults", {"n_steps": 64})]
    result = compare(env, methods, seeds=1, n_timesteps=40, probes=1, probe_episodes=2)
    assert not result.failures
    assert result.summary["label"].tolist() == [
        "SB3 PPO (defaults): tiny",
        "SB3 SAC (defaults)",
        "SB3 TD3 (tuned for v1)",
        "SB3 ARS (tuned for v1)",
    ]
    assert result.summary["ratio"].notna().tolist() == [True, False, False, False]
    assert stored("sb3-td3")["noise_type"] == "normal"
    assert compare("Toy-v0", "sb3-a2c", out="toy", **SMALL).summary["label"].item() == "SB3 A2C (untuned)"


def test_a_variant_differs_in_its_settings_alone_and_keeps_its_meaning(capsys):
    command = ["compare", "--env", "CartPole-v1", "-n", "40", "--probes", "0", "--seeds", "1", "--methods"]
    assert main([*command, "slow=evv", "learning_rate:1e-4", "center_returns:false", "evv"]) == 0
    assert stored("slow") == stored("evv") | {"learning_rate": 1e-4, "center_returns": False}
    assert "EVPG (evv, uncentred): slow" in capsys.readouterr().out
    assert main([*command, "slow", "--seeds", "2"]) == 0
    assert Path("study/runs/slow/seed-1.json").exists()
    assert main([*command, "slow=evv", "learning_rate:1e-4"]) == 2
    assert "slow's center_returns is False there" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main([*command, "evv", "gamma:0.5"])


@pytest.mark.parametrize(
    ("name", "algo", "settings", "expected"),
    [
        ("evs", "evpg", {"criterion": "evs", "center_returns": True}, "EVPG (evs)"),
        ("evv", "evpg", {"step": "natural", "target_kl": 0.1}, "EVPG (evv)"),
        ("evv", "evpg", {"group_size": 1}, "EVPG (evv, single episodes)"),
        ("evv", "evpg", {"n_epochs": 2, "target_kl": 0.1}, "EVPG (evv, optimizer, KL limit)"),
        ("evv", "evpg", {"group_size": 2}, "EVPG (evv, shared starts)"),
        ("a2c", "evpg", {"criterion": "a2c", "center_returns": False}, "EVPG (least squares, uncentred)"),
        ("EV", "evpg", {"criterion": "my.module.huber_loss"}, "EVPG (huber loss): EV"),
        ("reinforce-centred", "reinforce", {"center_returns": True}, "Reinforce (centred)"),
        ("evac", "evac", {}, "EVAC"),
        ("evac", "evac", {"restarts": True}, "EVAC (restarts)"),
        ("evac", "evac", {"group_size": 4}, "EVAC (shared starts)"),
        ("evac", "evac", {"group_size": 1, "novelty": None}, "EVAC"),
        ("evac-a2c", "evac", {"criterion": "a2c"}, "EVAC"),
        ("evac-evs", "evac", {"criterion": "evs"}, "EVAC (evs)"),
        ("evq", "evq", {}, "EVQ"),
        ("evq", "evq", {"mix": 0}, "EVQ (mix 0)"),
    ],
)
def test_a_label_names_the_class_and_then_what_sets_the_method_apart(name, algo, settings, expected):
    assert str(label(name, algo, arguments(algo) | settings)) == expected


def test_evac_and_its_control_differ_in_the_criterion_alone():
    result = compare(
        "CartPole-v1",
        ["evac", "evac-a2c", "evac-evs", "evs-uncentred"],
        seeds=1,
        n_timesteps=300,
        probes=1,
        probe_episodes=2,
    )
    assert not result.failures
    assert stored("evac")["criterion"] == inspect.signature(sb3_ev.EVAC).parameters["criterion"].default
    assert stored("evac-a2c") == stored("evac") | {"criterion": "a2c"}
    assert stored("evac-evs") == stored("evac") | {"criterion": "evs"}
    assert stored("evs-uncentred").items() >= {"criterion": "evs", "center_returns": False}.items()
    assert result.summary["label"].is_unique
    assert result.summary["ratio"].notna().all()


def test_evac_gets_the_task_and_none_of_evpgs_own_settings(capsys):
    both = {"gamma": 0.9, "frame_stack": 2, "env_wrapper": "gymnasium.wrappers.TimeAwareObservation"}
    episodic = {"learning_rate": 0.001, "ent_coef": 0.37, "target_kl": 0.41}
    settings = both | episodic | {"n_steps": 64}
    with pytest.raises(ValueError, match=r"ent_coef means one thing to EVPG.*in variants"):
        compare("CartPole-v1", ["evv", "evac"], hyperparams=settings, **SMALL)
    assert not Path("study").exists()
    # A study that began with one kind keeps such settings for that kind.
    assert not compare("CartPole-v1", "evv", hyperparams=both | episodic, **SMALL).failures
    assert not compare("CartPole-v1", ["evv", "evac"], hyperparams=settings, **SMALL).failures
    assert stored("evv").items() >= (both | episodic).items() and "n_steps" not in stored("evv")
    assert stored("evac").items() >= (both | {"n_steps": 64}).items()
    assert not any(stored("evac").get(key) == value for key, value in episodic.items())
    said = capsys.readouterr().err
    assert "Not applied to evac: learning_rate, ent_coef, target_kl." in said and "to evv: n_steps." in said

    compare("CartPole-v1", ["evac-a2c"], hyperparams=settings, **SMALL)
    assert stored("evac-a2c") == stored("evac") | {"criterion": "a2c"}
    with pytest.raises(ValueError, match="evac's n_steps is 64 there and 128 here"):
        compare("CartPole-v1", ["evac-a2c"], hyperparams=settings | {"n_steps": 128}, **SMALL)


def test_an_argument_that_a_class_gained_after_the_study_began_passes_it_by():
    def n_steps(origins):
        task = TaskSettings("CartPole-v1", None, {"n_steps": 64}, ["evac", "evq"], origins)
        return [settings_of(method, task)["n_steps"] for method in ("evac", "evq")]

    assert n_steps(Origins()) == [64, 64]
    assert n_steps(Origins({"evac": {"gamma": 0.9}, "evq": {"n_steps": None}})) == [None, 64]


def test_a_study_that_starts_with_evac_alone_means_evacs_settings():
    with pytest.raises(ValueError, match="learning_rate means nothing to EVAC"):
        compare("CartPole-v1", "evac", hyperparams={"learning_rate": 0.1}, **SMALL)
    with pytest.raises(TypeError, match="Did you mean 'gae_lambda'"):
        compare("CartPole-v1", "evac", hyperparams={"gae_lamda": 0.1}, **SMALL)
    for method in ("evac", "evv"):
        assert not compare("CartPole-v1", method, hyperparams={"ent_coef": 0.37, "n_steps": 64}, **SMALL).failures
    assert stored("evac")["ent_coef"] == 0.37 != stored("evv")["ent_coef"]


def test_where_evacs_file_picks_a_wrapper_every_method_gets_it():
    assert not compare("Blackjack-v1", ["evac", "sb3-a2c"], hyperparams={"n_steps": 64}, **SMALL).failures
    assert (
        stored("evac")["env_wrapper"] == stored("sb3-a2c")["env_wrapper"] == ["gymnasium.wrappers.FlattenObservation"]
    )


def test_evac_joins_a_study_of_format_1():
    shutil.copytree(Path(__file__).parents[2] / "released" / "study-format-1", "study")
    options = {"conf_file": "defaults", "n_timesteps": 300, "probes": 2, "probe_episodes": 3}
    for seeds in (1, 2):
        summary = compare("CartPole-v1", ["evac"], seeds=seeds, **options).summary
    assert summary["seeds"].to_dict() == {"reinforce": 2, "evv": 2, "evac": 2}


@pytest.mark.parametrize("conf_file", [None, "defaults"])
def test_a_dict_task_needs_no_settings(register, conf_file):
    def make():
        env = Toy()
        return gym.wrappers.TransformObservation(env, lambda x: {"x": x}, spaces.Dict(x=env.observation_space))

    methods = ["reinforce", "evv", "evac", "sb3-a2c"]
    assert not compare(register("Dict-v0", make), methods, conf_file=conf_file, **SMALL).failures
    assert {stored(method)["policy"] for method in methods} == {"MultiInputPolicy"}
