"""sb3-ev train and enjoy, through the real RL Zoo."""

import json
import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import optuna
import pytest
import yaml
from rl_zoo3 import exp_manager
from rl_zoo3.callbacks import TrialEvalCallback
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.monitor import load_results
from toys import Masked, weights

from sb3_ev import EVPG, evm, zoo
from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.cli import main
from sb3_ev.study.planning.settings import Origins, TaskSettings
from sb3_ev.study.storage.folder import StudyFolder
from sb3_ev.zoo.config import files, settings

CLEAN = """\
CartPole-v1:
  policy: MlpPolicy
  n_timesteps: 300
  n_envs: 2
  n_episodes: 8
  criterion: evv
  learning_rate: 0.001
  baseline_learning_rate: lin_0.01
"""


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def train(content, *flags):
    path = Path("my settings") / "evpg é.yml"
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return main(["train", "--conf-file", str(path), "--seed", "1", "-f", "my logs", *flags])


def trained(run=1):
    return EVPG.load(f"my logs/evpg/CartPole-v1_{run}/CartPole-v1.zip")


@pytest.mark.parametrize(
    "typed",
    [
        CLEAN.replace("0.001", "1e-3").replace("lin_0.01", "lin_1e-2").replace("300", "3e2"),
        CLEAN.replace("0.001", "!!float 1e-3").replace(": 8", ": !!float 8").replace(": 2", ": !!float 2"),
        CLEAN.replace("evv", "EVv").replace("0.001", "'1E-3'") + "  max_grad_norm: None\n",
        ("# réglages\n" + CLEAN).replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
    ],
)
def test_a_file_as_typed_trains_the_same_model(typed):
    assert train(CLEAN) == train(typed) == 0
    assert weights(trained(2)).equal(weights(trained(1)))
    assert trained(2).n_episodes == 8


def test_either_rate_can_be_linear():
    train(CLEAN.replace("0.001", "lin_1e-3"))
    assert (trained().learning_rate(0.5), trained().baseline_learning_rate(0.5)) == (0.0005, 0.005)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        (CLEAN.replace("n_episodes", "n_episods"), [], "Did you mean 'n_episodes'"),
        (CLEAN.replace("n_timesteps", "n_timestep"), [], "Did you mean 'n_timesteps'"),
        (CLEAN + "  n_steps: 8\n", [], "Use n_episodes"),
        (CLEAN + "  n_envs: 4\n", [], "n_envs is given twice"),
        (CLEAN + "  seed: 4\n", [], "command line"),
        (CLEAN + "  gamma: 0,99\n", [], "gamma must be"),
        (CLEAN + "  policy_kwargs: dict(activation_fn=Relu)\n", [], "Check policy_kwargs"),
        (CLEAN + "  policy_kwargs: dict(net_arc=[4])\n", [], "net_arc"),
        (CLEAN.replace("0.001", "linear"), [], "such as lin_1e-3"),
        (CLEAN.replace(": 8", ": 1"), [], "n_episodes >= 2"),
        (CLEAN.replace("  policy: MlpPolicy\n", ""), [], "policy: MlpPolicy"),
        (CLEAN.replace("  ", "\t"), [], "indent with spaces"),
        ("", [], "must map environment ids"),
        (CLEAN, ["--env", "Acrobot-v1"], "no entry for Acrobot-v1"),
        (CLEAN, ["--env", "Cartpole-v1"], "CartPole-v1"),
        (CLEAN, ["-params", "policy_kwargs:dict(activation_fn=nn.Relu)"], "Check policy_kwargs"),
        (CLEAN, ["-params", "criterion:sb3_ev.typo"], "custom criterion"),
        (CLEAN, ["-params", "recipe:dict(frist_kl=1)"], "Did you mean 'first_kl'"),
        (CLEAN, ["--log-interval", "0", "-P"], "--log-interval must"),
        (CLEAN, ["--device", "gpu"], "cuda"),
        (CLEAN, ["--conf-file", "missing.yml"], "paper/cartpole-config1"),
    ],
)
def test_a_mistake_ends_in_a_message_and_leaves_no_run(content, flags, message, capsys):
    assert train(content, *flags) == 2
    assert message in capsys.readouterr().err
    assert not list(Path().glob("my logs/evpg/*"))


@pytest.mark.parametrize(
    ("module", "command", "extra"),
    [
        ("rl_zoo3", "train", "zoo"),
        ("minigrid", "train --env MiniGrid-Nowhere-v0", "minigrid"),
        ("Box2D", "train --env LunarLander-v3", "box2d"),
        ("distributed", "compare --env CartPole-v1 --scheduler 127.0.0.1:1", "dask"),
    ],
)
def test_a_missing_extra_is_named(module, command, extra, monkeypatch, capsys):
    zoo.register()
    monkeypatch.setitem(sys.modules, module, None)
    assert main(command.split()) == 2
    assert f'".[{extra}]"' in capsys.readouterr().err


@pytest.mark.parametrize(("algo", "algorithm"), ALGORITHMS.items())
def test_train_go_on_and_enjoy_with_the_packaged_files(algo, algorithm, capsys):
    flags = ["--algo", algo, "--env", "CartPole-v1"]
    assert main(["enjoy", *flags]) == 2
    assert "Train first" in capsys.readouterr().err
    assert main(["train", *flags, "-n", "300", "--eval-freq", "100", "--log-interval", "-2"]) == 0
    first = f"logs/{algo}/CartPole-v1_1/CartPole-v1.zip"
    assert main(["train", *flags, "-n", "300", "-i", first]) == 0
    assert algorithm.load(first.replace("_1", "_2"))._n_updates > algorithm.load(first)._n_updates
    assert main(["enjoy", *flags, "--no-render", "--load-best", "--exp-id", "1", "-n", "600"]) == 0
    assert "Mean reward" in capsys.readouterr().out


def test_settings_on_the_command_line():
    assert train(CLEAN, "-params", "criterion:sb3_ev.evm", "learning_rate:lin_2e-3", "n_episodes:2*3") == 0
    assert (trained().criterion, trained().learning_rate(1), trained().n_episodes) == (evm, 0.002, 6)


def test_a_recipe_by_flag_adds_to_the_files():
    content = CLEAN + "  recipe:\n    first_kl: 1e-2\n    batch_growth: 0.5\n"
    assert train(content, "-params", "recipe:{first_kl:0.03,scale_actions:false}") == 0
    recipe = trained()._recipe
    assert (recipe.first_kl, recipe.batch_growth, recipe.scale_actions) == (0.03, 0.5, False)
    assert train(content, "-params", "recipe:None") == 0
    assert trained(2)._recipe == EVPG._recipe_class()


def test_the_device_can_be_a_setting_and_the_flag_wins(capsys):
    assert train(CLEAN + "  device: meta\n") == 2  # It holds no numbers.
    assert "Using meta device" in capsys.readouterr().out
    assert train(CLEAN + "  device: meta\n", "--device", "cpu") == train(CLEAN, "-params", "device:cpu") == 0


def test_the_keys_that_a_message_offers_are_all_taken(capsys):
    assert train(CLEAN + "  zzz: 1\n") == 2
    offered = set(re.search(r"Choose from: (.*)\.", capsys.readouterr().err)[1].split(", "))
    assert offered > {"gamma", "device"}
    settings.check_names(dict.fromkeys(offered), EVPG)


def test_bare_words_on_the_command_line():
    assert train(CLEAN, "-params", "criterion:A2C", "--env-kwargs", "sutton_barto_reward:false") == 0
    assert trained().criterion == "a2c"
    assert (load_results("my logs/evpg/CartPole-v1_1")["r"] > 0).all()


def test_the_papers_budget_and_decay_count_updates():
    flags = ["--conf-file", "paper/cartpole-config1", "-params", "max_updates:51", "-f", "my logs"]
    assert main(["train", *flags, "--eval-freq", "-1"]) == 0
    assert len(load_results("my logs/evpg/CartPole-v1_1")) == 102
    assert trained().policy.optimizer.param_groups[0]["lr"] == pytest.approx(0.99e-3)
    assert not trained().center_returns


PACKAGED = [
    (name, env_id)
    for name in files.packaged_names()
    for env_id in yaml.safe_load((files.PACKAGED / f"{name}.yml").read_text())
    if env_id != "atari"  # No extra brings the games.
]


@pytest.mark.parametrize(("name", "env_id"), PACKAGED)
def test_every_packaged_entry_trains(name, env_id):
    env_id = "FrozenLake-v1" if env_id == "default" else env_id
    algo = name if name in ALGORITHMS else "evpg"
    if "mujoco" in str(gym.spec(env_id).entry_point):  # The tests go without MuJoCo, so another task stands in.
        entry = yaml.safe_load((files.PACKAGED / f"{name}.yml").read_text())[env_id]
        name, env_id = "stand-in.yml", "Pendulum-v1"
        Path(name).write_text(yaml.safe_dump({env_id: entry}))
    flags = ["--algo", algo, "--env", env_id, "--conf-file", name, "-n", "1", "--eval-freq", "-1"]
    if env_id.startswith("MiniGrid"):  # Its episodes are long, and its batches have up to 256 of them.
        flags += ["-params", "n_episodes:2", "n_envs:2"]
    assert main(["train", *flags]) == 0
    assert ALGORITHMS[algo].load(f"logs/{algo}/{env_id}_1/{env_id}.zip")._n_updates == 1


@pytest.mark.parametrize(("name", "env_id"), [pair for pair in PACKAGED if re.match("paper/(?!cartpole)", pair[0])])
def test_the_papers_bonus_is_the_authors_term_except_in_a_study_made_without_it(name, env_id):
    Path("study.json").write_text(json.dumps({"format_version": 1, "settings": {"env": env_id}}))
    for origins, term in ((Origins(), "sampled"), (Origins.stored(StudyFolder(".").manifest(), []), "entropy")):
        assert TaskSettings(env_id, name, {}, ["evpg"], origins).shared["ent_term"] == term


def test_zoos_evaluation_obeys_masks():
    gym.register("Masked-v0", lambda render_mode=None: Masked())
    content = "default: {policy: MaskableMlpPolicy, n_timesteps: 60}"
    assert train(content, "--env", "Masked-v0", "--eval-freq", "20") == 0
    assert Path("my logs/evpg/Masked-v0_1/best_model.zip").is_file()
    assert main(["enjoy", "--env", "Masked-v0", "-f", "my logs", "--no-render", "-n", "50"]) == 0
    assert train(content, "--env", "Masked-v0", "-optimize", "--n-trials", "1", "--no-optim-plots") == 0


@pytest.mark.parametrize(("algo", "algorithm"), ALGORITHMS.items())
def test_optuna_search_and_training_from_a_trial(algo, algorithm):
    flags = ["train", "--algo", algo, "-n", "50", "--storage", "sqlite:///s.db", "--study-name", "s", "--seed", "0"]
    assert main([*flags, "-optimize", "--n-trials", "2", "--no-optim-plots", "--eval-episodes", "1"]) == 0
    trials = optuna.load_study(study_name="s", storage="sqlite:///s.db").trials
    assert all(trial.value > 0 for trial in trials)
    assert main([*flags, "--trial-id", "1"]) == 0
    model = algorithm.load(next(Path().glob(f"logs/{algo}/*/CartPole-v1.zip")))
    assert model.gamma == 1 - trials[1].params["one_minus_gamma"]


def test_a_users_own_zoo_script():
    script = "from rl_zoo3.train import train\nimport sb3_ev.zoo\nsb3_ev.zoo.register()\ntrain()"
    subprocess.run([sys.executable, "-c", script, "--algo", "evpg", "-n", "50"], check=True)
    assert EVPG.load("logs/evpg/CartPole-v1_1/CartPole-v1.zip").num_timesteps >= 50


def test_zoos_own_algorithms_keep_zoos_evaluation_or_the_users(monkeypatch):
    assert train(CLEAN) == train(CLEAN, "-optimize", "--n-trials", "1", "--no-optim-plots") == 0
    assert (exp_manager.EvalCallback, exp_manager.TrialEvalCallback) == (EvalCallback, TrialEvalCallback)

    class Own(EvalCallback):
        def _on_training_end(self):
            Path("evaluated").touch()

    monkeypatch.setattr(exp_manager, "EvalCallback", Own)
    assert main(["train", "--algo", "a2c", "-n", "50"]) == 0
    assert Path("logs/a2c/CartPole-v1_1/CartPole-v1.zip").is_file()
    assert Path("evaluated").exists()
