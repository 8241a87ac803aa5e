"""Studies and searches judge on held-out scenarios, which all their runs share."""

import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import optuna
import pandas as pd
import pytest
from scipy import stats
from toys import Toy

from sb3_ev import EVAC, compare_policies
from sb3_ev.cli import main
from sb3_ev.study import compare
from sb3_ev.study.compare import report

pytestmark = pytest.mark.usefixtures("no_figures")
SMALL = {"n_timesteps": 40, "probes": 0, "conf_file": "defaults"}


class Lottery(Toy):
    """No action changes the return, which comes from NumPy's global generator."""

    def __init__(self):
        super().__init__(reward=lambda _: np.random.random())


class Maze(Toy):
    """The way out needs two different actions in a row."""

    def reset(self, *, seed=None, options=None):
        self.last = None
        return np.zeros(3, np.float32), {}

    def step(self, action):
        is_out = self.last not in (None, action)
        self.last = action
        return np.zeros(3, np.float32), -1.0, is_out, False, {}


def highest(_):
    return 2


def by_sign(observation):
    return int(observation[0] > 0)


def returns_of(method, seed):
    return json.loads(Path(f"study/runs/{method}/seed-{seed}.json").read_text())["eval_returns"]


def test_every_run_and_rule_meets_the_same_luck(register):
    result = compare(register("Lottery-v0", Lottery), ["evv", "sb3-a2c"], seeds=2, rule=highest, **SMALL)
    assert len(set(returns_of("evv", 0))) == 50
    assert result.summary["eval_reward"].tolist() == pytest.approx([np.mean(returns_of("evv", 0))] * 3)
    assert not result.differences.filter(like="eval_reward").to_numpy().any()


def test_a_run_and_a_rule_get_what_compare_policies_gives_them(register, capsys):
    env = register("Toy-v0", Toy)
    command = "compare --env Toy-v0 --methods evac -n 40 --probes 0 -conf defaults -params n_steps:20 --seeds 3"
    rule = f"{__name__}:by_sign"
    assert main([*command.split(), "--eval-episodes", "12", "--rule", rule, "--against", rule]) == 0
    assert f"Each method against Rule ({rule})" in capsys.readouterr().out
    models = {str(seed): EVAC("MlpPolicy", env, n_steps=20, seed=seed).learn(40) for seed in range(3)}
    returns = compare_policies({"rule": by_sign} | models, env, 12).attrs["returns"]
    assert [returns_of("evac", seed) for seed in range(3)] == returns[list(models)].T.to_numpy().tolist()

    gaps = returns[list(models)].to_numpy() - returns[["rule"]].to_numpy()
    margin = np.hypot(
        *(stats.t.ppf(0.975, len(means) - 1) * stats.sem(means) for means in (gaps.mean(0), gaps.mean(1)))
    )
    paired = pd.read_csv("study/differences.csv", index_col="method").filter(like="eval_reward")
    assert paired.loc["evac"].tolist() == pytest.approx(gaps.mean() + np.array([0, -margin, margin]), rel=1e-5)

    # The rule stays when the command is repeated without it.
    assert main(command.split()) == 0
    assert report("study").loc[rule, "eval_reward"] == pytest.approx(returns["rule"].mean())


def test_across_tasks_each_task_has_the_rules_row(counting):
    rule = f"{__name__}:by_sign"
    result = counting([2, 3], rule=[by_sign, lambda _: 0], against=rule)
    assert pd.read_csv("study/eval_reward.csv", index_col="task").to_numpy().tolist() == [[2] * 4, [3] * 4]
    assert pd.read_csv("study/my-Pays3-v0/differences.csv")["against"].tolist() == [rule] * 3
    assert result.differences["against"].tolist() == ["reinforce"]


def test_a_run_whose_deterministic_policy_never_ends_is_kept(register, monkeypatch, capsys):
    monkeypatch.setattr("sb3_ev.study.running.run._LEAST_STEP_LIMIT", 1)
    result = compare(register("Maze-v0", Maze), "sb3-a2c", seeds=1, eval_episodes=1, **SMALL)
    assert result.summary.loc["sb3-a2c", ["final_reward", "eval_reward"]].isna().tolist() == [False, True]
    assert "did not end an episode within 40 steps" in capsys.readouterr().out


def test_runs_on_other_scenarios_are_not_pooled(counting):
    counting([2], ["evv"])
    counting([2], ["evm"], out="other", eval_episodes=3)
    shutil.copytree("other/runs/evm", "study/runs/evm")
    with pytest.raises(ValueError, match="eval_episodes is 3 there and 2 here"):
        report("study")
    with pytest.raises(ValueError, match="judged on no held-out scenarios"):
        counting([2], ["evv"], out="none", eval_episodes=0, rule=by_sign)


@pytest.mark.parametrize(
    ("methods", "ent_coef", "is_noted"),
    [(["reinforce", "evv"], 0.01, True), (["reinforce", "evv"], 0, False), (["reinforce-centred", "evv"], 0.01, False)],
)
def test_a_table_says_where_centring_changes_the_entropy_bonus(counting, methods, ent_coef, is_noted, capsys):
    counting([2], methods, seeds=1, hyperparams={"n_episodes": 2, "ent_coef": ent_coef})
    for text in (capsys.readouterr().err, Path("study/summary.md").read_text(), Path("study/summary.tex").read_text()):
        assert ("that of reinforce has another size" in text) == is_noted


def test_all_trials_of_a_search_meet_the_same_scenarios(register):
    register("Lottery-v0", Lottery)
    flags = "--n-trials 2 --n-evaluations 2 --pruner none --eval-episodes 3 --n-eval-envs 2 --no-optim-plots"
    search = f"-optimize {flags} --storage sqlite:///s.db --study-name s"
    assert main(f"train --algo evac --env Lottery-v0 -n 40 {search} -params n_steps:20 n_envs:1".split()) == 0
    trials = optuna.load_study(study_name="s", storage="sqlite:///s.db").trials
    values = [value for trial in trials for value in (trial.value, *trial.intermediate_values.values())]
    luck = compare_policies({"any": highest}, gym.make("Lottery-v0"), 3, seed=1_000_003)["mean"].item()
    assert values == pytest.approx([luck] * 6)
