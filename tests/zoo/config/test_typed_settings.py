"""Files and flags as people type them, read without training."""

import argparse
import math
from pathlib import Path

import gymnasium as gym
import pytest
import rl_zoo3
import torch
import yaml
from gymnasium.envs.registration import EnvSpec
from torch import nn

from sb3_ev import EVPG
from sb3_ev.zoo.config import files, settings
from sb3_ev.zoo.config.spelling import StoreSettings

BASE = "policy: MlpPolicy, n_timesteps: 10"
DEFAULT = f"default: {{{BASE}, gamma: 0.1}}\n"
TIME_LIMIT = "gymnasium.wrappers.TimeLimit"


@pytest.fixture
def read(tmp_path):
    def read_file(content, env_id="CartPole-v1"):
        (path := tmp_path / "typed.yml").write_text(content, encoding="utf-8")
        entry = settings.canonicalize(files.read_entry(path, env_id))
        settings.check_entry(entry, EVPG)
        return settings.spelled_out(entry)

    return read_file


def entry_with(line):
    return f"base: &base {{{BASE}}}\nCartPole-v1:\n  <<: *base\n  {line}\n"


@pytest.mark.parametrize(
    ("line", "value"),
    [
        *[(f"n_timesteps: {text}", 100_000) for text in ("100,000", "100 000", "100'000", "100k", "0.1M", "1E5")],
        ("n_timesteps: 1.000.000", 1_000_000),
        ("n_episodes: 010", 10),
        ("n_episodes: 4.0  # four", 4),
        ("n_envs:", 1),
        ("group_size: 4.0", 4),
        ("gamma: 0.999", 0.999),
        ("max_grad_norm: NONE", None),
        ("max_grad_norm: Infinity", math.inf),
        ("discount_steps: 'no'", False),
        ("learning_rate: 1e\N{MINUS SIGN}3", 0.001),
        ("learning_rate: Linear_1e-3", "lin_0.001"),
        ("policy: \u201cCnnPolicy\u201d", "CnnPolicy"),
        ("normalize: dict(norm_reward=false)", {"norm_reward": False}),
        ("normalize: {}", True),
        ("recipe: {first_kl: 1e-2, scale_actions: off}", {"first_kl": 0.01, "scale_actions": False}),
        ("recipe: dict(first_kl=1 / 4, scale_actions=false)", {"first_kl": 0.25, "scale_actions": False}),
        ("env_kwargs: dict(g=3)", {"g": 3}),
        ("env_kwargs: {map_name: None, word: 'None'}", {"map_name": None, "word": "None"}),
        (
            "env_kwargs: {sutton_barto_reward: 'false', render_mode: '1'}",
            {"sutton_barto_reward": False, "render_mode": "1"},
        ),
        (f"env_wrapper: {{{TIME_LIMIT}: {{max_episode_steps: '3'}}}}", [{TIME_LIMIT: {"max_episode_steps": 3}}]),
        ("criterion: \uff25\uff36\uff4d", "evm"),
        ("policy_kwargs: dict(optimizer_class=torch.optim.SGD)", {"optimizer_class": torch.optim.SGD}),
        ("policy_kwargs: {activation_fn: relu, ortho_init: 'False'}", {"activation_fn": nn.ReLU, "ortho_init": False}),
        ("policy_kwargs: '{activation_fn: nn.ELU}'", {"activation_fn": nn.ELU}),
        (f"env_wrapper:\n    - {TIME_LIMIT}:", [TIME_LIMIT]),
        (f"env_wrapper: '[{TIME_LIMIT}, a.B]'", [TIME_LIMIT, "a.B"]),
        (f"env_wrapper: {{{TIME_LIMIT}: dict(max_episode_steps=3)}}", [{TIME_LIMIT: {"max_episode_steps": 3}}]),
    ],
)
def test_a_usual_spelling_gives_the_value_that_is_meant(line, value, read):
    assert read(entry_with(line))[line.partition(":")[0]] == value


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("n_timesteps: 100.000", "n_timesteps is 100.000.*thousands"),
        ("n_timesteps: 1" + "0" * 400, "n_timesteps is too large"),
        ("learning_rate: 0,001", "decimal point: 0.001"),
        ("n_envs: 1e9", "n_envs is too large.*10,000"),
        ("frame_stack: 1e9", "frame_stack is too large"),
        ("policy: [MlpPolicy]", "policy must be a name"),
        ("net_arch: [8]", r"policy_kwargs: dict\(net_arch"),
        ("policy_kwargs: [8]", "policy_kwargs must be a mapping"),
        ("policy_kwargs: dict(net_arch=8)", "net_arch must be a list"),
        ("policy_kwargs: dict(net_arch=dict(policy=[8]))", "no part 'policy'"),
        ("policy_kwargs: dict(net_arch=[10**5, 10**5])", "net_arch is too large"),
        ("policy_kwargs: dict(activation_fn=nn.ReLU())", "no brackets"),
        ("recipe: {frist_kl: 0.1}", "no key 'frist_kl'. Did you mean 'first_kl'"),
        ("recipe: {first_kl: -1}", "first_kl must be"),
        ("recipe: [first_kl]", "recipe must be a mapping"),
        ("normalize: obs", "Check normalize"),
        ("env_wrapper: TimeLimit", f"with its module, such as {TIME_LIMIT}"),
        ("callback: EvalCallback", "such as stable_baselines3.common.callbacks.EvalCallback"),
        ("env_wrapper: a.B, a.C", "For several"),
        (f"env_wrapper:\n    - {TIME_LIMIT}:\n      max_episode_steps: 3", "indent its arguments"),
        ("env_kwargs: " + "[" * 3000 + "]" * 3000, "nested more than 50"),
        ("env_kwargs: &loop [*loop]", "aliases are nested"),
        ("env_kwargs: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("gamma: 0.9\t# tabbed", "no tabs or no-break spaces"),
        (f"gamma: [&text {'x' * 10_000}{', *text' * 100}]", "aliases written out"),
        ("# " + "x" * 1_000_000, "over 1,000,000 bytes"),
    ],
    ids=lambda text: text[:30],
)
def test_a_setting_that_cannot_be_read_is_named_with_its_cure(line, message, read):
    with pytest.raises(ValueError, match=message):
        read(entry_with(line))


def test_aliases_cannot_multiply_without_limit(read):
    doublings = "".join(f"l{n + 1}: &l{n + 1} {{<<: [*l{n}, *l{n}, *l{n}, *l{n}]}}\n" for n in range(20))
    with pytest.raises(ValueError, match="aliases written out"):
        read(f"{DEFAULT}l0: &l0 {{a: 1}}\n{doublings}")


@pytest.mark.parametrize("name", ["CartPole-v1", "cartpole-V1", "CartPole_v1", "CartPole\u2013v1", "games:CartPole-v1"])
def test_an_entry_is_found_whatever_its_case_and_punctuation(name, read):
    assert read(f"{DEFAULT}{name}: {{{BASE}, gamma: 0.2}}")["gamma"] == 0.2


@pytest.mark.parametrize("name", ["CartPole", "CartPol-v1", "CratPole-v1", "CartPole-v7"])
def test_a_misspelt_entry_is_not_passed_over_for_the_default(name, read):
    with pytest.raises(ValueError, match=f"{name}.*Did you mean 'CartPole-v1'"):
        read(f"{DEFAULT}{name}: {{{BASE}}}")


def test_other_environments_entries_leave_the_default_in_force(read):
    assert read(f"{DEFAULT}Acrobot-v1: {{{BASE}}}\nNotInstalled-v0: {{{BASE}}}\nauthor: me")["gamma"] == 0.1
    with pytest.warns(UserWarning, match="CartPole-v0 but none for CartPole-v1"):
        assert read(f"{DEFAULT}CartPole-v0: {{{BASE}}}")["gamma"] == 0.1


@pytest.mark.parametrize("line", ["ent_coef: 0.5", "ent_cof: 0.5", "policy_kwargs:\n  net_arch: [8]"])
def test_a_setting_outside_the_entries_is_refused(line, read):
    with pytest.raises(ValueError, match=f"{line.partition(':')[0]} outside any entry"):
        read(DEFAULT + line)


def test_a_setting_outside_the_entries_can_be_an_anchor(read):
    assert read(f"gamma: &discount 0.3\ndefault: {{{BASE}, gamma: *discount}}")["gamma"] == 0.3


def test_a_file_of_settings_alone_serves_any_environment(read):
    assert read("policy: MlpPolicy\nn_timesteps: 7\n") == {"policy": "MlpPolicy", "n_timesteps": 7}


def test_the_atari_entry_serves_atari_games_alone(read, monkeypatch):
    monkeypatch.setitem(gym.registry, "Game-v0", EnvSpec("Game-v0", "ale_py.env:AtariEnv"))
    content = f"{DEFAULT}atari: {{{BASE}, gamma: 0.2}}"
    assert (read(content, "Game-v0")["gamma"], read(content)["gamma"]) == (0.2, 0.1)
    assert read(DEFAULT, "Game-v0")["gamma"] == 0.1


@pytest.mark.parametrize("algo", ["a2c", "sac"])
def test_zoos_own_entries_keep_their_meaning(algo):
    path = Path(rl_zoo3.__file__).parent / "hyperparams" / f"{algo}.yml"
    entries = yaml.safe_load(path.read_text())
    assert files.read_entry(path, "Pendulum-v1") == entries["Pendulum-v1"]
    for entry in entries.values():
        assert settings.spelled_out(settings.canonicalize(entry)).keys() == entry.keys()


def flags(*words):
    parser = argparse.ArgumentParser()
    parser.add_argument("-p", nargs="+", action=StoreSettings)
    return parser.parse_args(["-p", *words]).p


@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("n_episodes:2*3", 6),
        ("n_episodes:null", None),
        ("n_timesteps:100,000", 100_000),
        ("gamma: 0.999", 0.999),
        ("criterion:A2C", "A2C"),
        ("criterion:'evv'", "evv"),
        ("learning_rate:lin_1e-3", "lin_1e-3"),
        ("policy_kwargs:dict(activation_fn=nn.ReLU)", "dict(activation_fn=nn.ReLU)"),
        ("env_kwargs:dict(slippery=false)", {"slippery": False}),
        ("dtype:th.float32", torch.float32),
        ("reduce:max", "max"),
        ("address:host:80", "host:80"),
    ],
)
def test_a_flags_value(word, value):
    assert flags(word) == {word.partition(":")[0]: value}


def test_a_repeated_flag_adds_up():
    assert flags("a:1", "b:2", "-p", "b:3", "c:4") == {"a": 1, "b": 3, "c": 4}


@pytest.mark.parametrize(
    ("word", "message"),
    [("gamma=0.9", "key:value"), ("gamma:1/0", "cannot read gamma"), ("n_timesteps:100.000", "thousands")],
)
def test_a_bad_flag_is_named(word, message, capsys):
    with pytest.raises(SystemExit):
        flags(word)
    assert message in capsys.readouterr().err
