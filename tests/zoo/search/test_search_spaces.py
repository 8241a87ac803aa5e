"""What the search draws, and the settings that come of it."""

import optuna
import pytest
from torch import nn

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.zoo.search import sample, to_hyperparams


def test_a_stored_search_goes_on_with_its_own_choices():
    study = optuna.create_study()
    study.optimize(lambda trial: len(trial.suggest_categorical("criterion", ["evv", "evm", "a2c"])), n_trials=1)
    assert sample("evpg", study.ask())["criterion"] in ("evv", "evm", "a2c")


def test_a_trials_settings_go_on_top_of_the_files():
    sampled = {"net_arch": "tiny", "activation_fn": "relu", "n_episodes": 7, "target_kl": 0.5, "target_kl_falls": True}
    settings = {"policy_kwargs": "dict(net_arch=[8], log_std_init=-1)", "group_size": 3}
    assert to_hyperparams("evpg", sampled, settings) == {
        "policy_kwargs": {"net_arch": [32], "activation_fn": nn.ReLU, "log_std_init": -1},
        "n_episodes": 9,
        "target_kl": "lin_0.5",
    }


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_every_draw_of_the_search_makes_a_model(algo):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
    draws = [sample(algo, study.ask()) for _ in range(20)]
    for drawn in draws:
        assert ALGORITHMS[algo]("MlpPolicy", "CartPole-v1", **drawn).gamma == drawn["gamma"]
    assert None in [
        drawn["n_episodes" if ALGORITHMS[algo]._description.whole_episodes else "n_steps"] for drawn in draws
    ]
    assert any(callable(drawn["target_kl"]) for drawn in draws)


@pytest.mark.parametrize(
    ("algo", "setting"),
    [("evac", "target_kl"), ("evac", "ent_coef"), ("reinforce", "target_kl"), ("evpg", "baseline_learning_rate")],
)
def test_the_search_draws_a_default_schedule_unless_the_setting_is_fixed(algo, setting):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
    options = {"settings": {"step": "optimizer" if "rate" in setting else "natural", setting: 0.5}, "fixed": ["step"]}
    assert {sample(algo, study.ask(), **options)[setting] is None for _ in range(20)} == {False, True}
    assert not any(setting in sample(algo, study.ask(), fixed=[setting]) for _ in range(10))
