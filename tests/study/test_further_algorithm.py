"""A further class needs only its description to train in RL Zoo and to join a study."""

import json
import pickle
import shutil
from dataclasses import dataclass
from pathlib import Path

import optuna
import pytest
from rl_zoo3 import ALGOS

from sb3_ev import EVAC, compare_policies
from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.description import Description
from sb3_ev.algorithms.common.recipe import Positive
from sb3_ev.cli import main
from sb3_ev.study import compare
from sb3_ev.zoo.config import files

pytestmark = pytest.mark.usefixtures("no_figures")


@dataclass(frozen=True)
class DiaryRecipe(EVAC._recipe_class):
    ink: Positive = 1.0


class Diary(EVAC):
    """Keeps the step of each update, where an off-policy class keeps transitions."""

    _recipe_class = DiaryRecipe
    _description = Description(
        name="diary",
        family="diary",
        methods={"diary": {}, "diary-blank": {"pages": 0}},
        label=lambda settings: ["Diary", f"{settings['pages']} pages"],
        counts=("n_steps", "pages"),
        layers=("shelves",),
        default_entry={"policy": "auto", "n_timesteps": 40, "n_steps": 20},
    )

    def __init__(self, policy, env, *, pages=5, shelves=(4, 4), **settings):
        self.pages, self.shelves, self.entries = pages, shelves, []
        super().__init__(policy, env, **settings)

    def train(self):
        self.entries.append(self.num_timesteps)
        super().train()

    def _excluded_save_params(self):
        return [*super()._excluded_save_params(), "entries"]

    def save_replay_buffer(self, path):
        Path(path).write_bytes(pickle.dumps(self.entries))

    def load_replay_buffer(self, path, truncate_last_traj=True):
        self.entries = pickle.loads(Path(path).read_bytes())


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(ALGORITHMS, "diary", Diary)
    yield
    ALGOS.pop("diary", None)


def stored(method, folder="study"):
    return json.loads(Path(f"{folder}/runs/{method}/seed-0.json").read_text())


def test_it_trains_goes_on_with_its_replay_buffer_and_is_enjoyed(capsys):
    train = ["train", "--algo", "diary", "--save-replay-buffer", "--eval-freq", "-1"]
    assert main([*train, "-params", "pages:2k", "shelves:'[8, 2]'", "recipe:dict(ink=3)"]) == 0
    model = Diary.load(first := "logs/diary/CartPole-v1_1/CartPole-v1.zip")
    assert (model.pages, model.shelves, model._recipe.ink, model.num_timesteps) == (2000, [8, 2], 3, 40)
    assert main([*train, "-i", first, "-n", "20"]) == 0
    assert pickle.loads(Path("logs/diary/CartPole-v1_2/replay_buffer.pkl").read_bytes()) == [20, 40, 20]
    assert main(["enjoy", "--algo", "diary", "--no-render", "-n", "5"]) == 0
    assert main([*train, "-params", "shelves:8"]) == 2
    assert "shelves must be a list" in capsys.readouterr().err


def test_it_is_searched(monkeypatch):
    built = []
    monkeypatch.setattr(Diary, "learn", lambda model, *a, **k: built.append(model) or EVAC.learn(model, *a, **k))
    flags = "-optimize --n-trials 1 --no-optim-plots --eval-episodes 1 --storage sqlite:///s.db --study-name s"
    assert main(f"train --algo diary {flags} -params n_steps:20".split()) == 0
    (trial,) = optuna.load_study(study_name="s", storage="sqlite:///s.db").trials
    assert trial.state == optuna.trial.TrialState.COMPLETE
    assert (built[-1].vf_coef, built[-1].gamma) == (trial.params["vf_coef"], 1 - trial.params["one_minus_gamma"])
    scenario = compare_policies({"trial": built[-1].policy}, "CartPole-v1", 1, seed=1_000_003)
    assert trial.value == scenario["mean"].item()
    assert (built[-1].n_steps, built[-1].entries) == (20, [20, 40])


def test_it_shares_the_settings_of_its_kind_and_keeps_its_own(capsys):
    settings = {"n_steps": 32, "pages": "1e2", "vf_coef": 2, "recipe": {"ink": 2}}
    result = compare("CartPole-v1", ["evv", "evac", "diary"], seeds=1, n_timesteps=64, probes=0, hyperparams=settings)
    assert result.summary.loc["diary", "label"] == "Diary (100 pages)"
    diary, evac, evv = (stored(method)["hyperparams"] for method in ("diary", "evac", "evv"))
    assert diary == evac | {"pages": 100, "shelves": [4, 4], "recipe": {"ink": 2}}
    assert (evac["vf_coef"], evac["n_steps"], evac["recipe"]) == (2, 32, None)
    assert not {"n_steps", "pages", "vf_coef"} & evv.keys()
    assert stored("diary")["recipe"] == DiaryRecipe(ink=2).record()
    said = capsys.readouterr()
    assert "Not applied to evac: pages, recipe." in said.err
    assert "Add evac-a2c" not in said.out and "Add reinforce-centred to tell." in said.out


def test_alone_it_takes_the_task_from_its_packaged_file_or_else_its_description(monkeypatch):
    monkeypatch.setattr(files, "PACKAGED", Path(shutil.copytree(files.PACKAGED, "packaged")).resolve())
    (files.PACKAGED / "diary.yml").write_text("CartPole-v1: {policy: MlpPolicy, n_timesteps: 60, n_steps: 30}")
    assert not compare(["CartPole-v1", "FrozenLake-v1"], "diary", seeds=1, probes=0).failures
    budgets = [
        stored("diary", f"study/{task}")["hyperparams"]["n_timesteps"] for task in ("CartPole-v1", "FrozenLake-v1")
    ]
    assert budgets == [60, 40]


def test_it_joins_a_study_of_format_2_across_tasks():
    shutil.copytree(Path(__file__).parents[1] / "released" / "study-format-2", "study")
    options = {"conf_file": "defaults", "n_timesteps": 300, "probes": 0, "seeds": 1}
    for method in ("evac", "diary", "diary-blank"):
        summary = compare(["CartPole-v1", "FrozenLake-v1"], method, **options).summary
    assert summary["runs"].to_dict() == {"evv": 4, "evac": 2, "diary": 2, "diary-blank": 2, "short": 4}
