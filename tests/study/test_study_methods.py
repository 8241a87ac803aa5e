"""Which settings and label each method of a study gets."""

import json
from pathlib import Path

import pytest
from gymnasium import spaces
from toys import Toy

from sb3_ev.cli import main
from sb3_ev.study import Variant, compare
from sb3_ev.study.methods import method_settings, shared_settings
from sb3_ev.study.names import label

pytestmark = pytest.mark.usefixtures("no_figures")
SMALL = {"seeds": 1, "probes": 0, "n_timesteps": 40}


def stored(method):
    return json.loads(Path(f"study/runs/{method}/seed-0.json").read_text())["hyperparams"]


def test_a_peer_keeps_zoos_tuning_and_none_of_its_wrappers():
    _, settings = method_settings("sb3-ppo", "CarRacing-v3", shared_settings("CarRacing-v3", "defaults", {}))
    assert not {"env_wrapper", "frame_stack"} & settings.keys()
    assert (settings["policy"], settings["n_steps"], settings["n_timesteps"]) == ("CnnPolicy", 512, 100_000)


def test_an_atari_entry_serves_every_method(register):
    env = register("Game-v0", "ale_py.env:AtariEnv")
    Path("games.yml").write_text(
        "default: {policy: MlpPolicy, n_timesteps: 1}\natari: {policy: CnnPolicy, n_timesteps: 7, frame_stack: 2}"
    )
    shared = shared_settings(env, "games.yml", {})
    for method in ("evv", "sb3-ppo", "sb3-dqn-defaults"):
        expected = {"policy": "CnnPolicy", "n_timesteps": 7, "frame_stack": 2}
        assert method_settings(method, env, shared)[1].items() >= expected.items()
    assert method_settings("sb3-ppo", env, shared)[1]["n_steps"] == 128  # Zoo's own Atari entry.


def test_a_peer_at_its_defaults_has_only_a_policy_and_the_budget():
    shared = shared_settings("CartPole-v1", None, {})
    expected = {"policy": "MlpPolicy", "n_timesteps": shared["n_timesteps"]}
    assert method_settings("sb3-trpo-defaults", "CartPole-v1", shared) == ("trpo", expected)


def test_off_policy_and_other_peers_run_and_say_how_they_were_tuned(register):
    env = register("Pendulum-v9", Toy, action_space=spaces.Box(-1, 1, (1,)))
    register("Toy-v0", Toy)
    methods = ["sb3-td3", "sb3-sac-defaults", "SB3_ARS", Variant("tiny", "sb3-ppo-defaults", {"n_steps": 64})]
    result = compare(env, methods, seeds=1, n_timesteps=40, probes=1, probe_episodes=2)
    assert not result.failures
    assert result.summary["label"].tolist() == [
        "tiny (SB3 PPO, defaults)",
        "SB3 SAC, defaults",
        "SB3 TD3, tuned for v1",
        "SB3 ARS, tuned for v1",
    ]
    assert result.summary["ratio"].notna().tolist() == [True, False, False, False]
    assert stored("sb3-td3")["noise_type"] == "normal"
    assert compare("Toy-v0", "sb3-a2c", out="toy", **SMALL).summary["label"].item() == "SB3 A2C, untuned"


def test_a_variant_differs_in_its_settings_alone_and_keeps_its_meaning(capsys):
    command = ["compare", "--env", "CartPole-v1", "-n", "40", "--probes", "0", "--seeds", "1", "--methods"]
    assert main([*command, "slow=evv", "learning_rate:1e-4", "center_returns:false", "evv"]) == 0
    assert stored("slow") == stored("evv") | {"learning_rate": 1e-4, "center_returns": False}
    assert "slow (EVv)" in capsys.readouterr().out
    assert main([*command, "slow", "--seeds", "2"]) == 0
    assert Path("study/runs/slow/seed-1.json").exists()
    assert main([*command, "slow=evv", "learning_rate:1e-4"]) == 2
    assert "slow's center_returns is False there" in capsys.readouterr().err
    with pytest.raises(SystemExit):
        main([*command, "evv", "gamma:0.5"])


@pytest.mark.parametrize(
    ("name", "algo", "settings", "expected"),
    [
        ("evs", "evpg", {"criterion": "evs", "center_returns": True}, "EVs, centred"),
        ("evv", "evpg", {"criterion": "evv", "step": "natural", "target_kl": 0.1}, "EVv, natural step"),
        ("evm", "evpg", {"criterion": "evm", "target_kl": 0.1, "group_size": 2}, "EVm, KL limit, shared starts"),
        ("EV", "evpg", {"criterion": "my.module.huber", "center_returns": True}, "EV (huber, centred)"),
        ("evac-a2c", "evac", {"criterion": "a2c"}, "EVAC, A2C criterion"),
    ],
)
def test_a_label_names_what_is_at_work_beside_the_criterion(name, algo, settings, expected):
    assert label(name, algo, settings) == expected
