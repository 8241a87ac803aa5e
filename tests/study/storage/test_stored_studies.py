"""Stored studies: released ones, and those whose files people have handled."""

import json
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

from sb3_ev import EVAC
from sb3_ev.cli import main
from sb3_ev.study import compare, plot
from sb3_ev.study.compare import report
from sb3_ev.study.planning import settings
from sb3_ev.zoo.config import files

pytestmark = pytest.mark.usefixtures("no_figures")
RELEASED = Path(__file__).parents[2] / "released"
COMMANDS = {
    1: "compare --env CartPole-v1 --methods reinforce evv -conf defaults -n 300 --probes 2 --probe-episodes 3",
    2: "compare --env CartPole-v1 FrozenLake-v1 --methods evv short=evv gamma:0.5 -conf defaults -n 300 --probes 0",
    3: "compare --env CartPole-v1 --methods evv evac plain -n 800 --probes 0",
    4: "compare --env CartPole-v1 --methods sb3-a2c-defaults evv -n 300 --probes 0 -params n_episodes:2",
    "0.1.0": "compare --env CartPole-v1 --methods evv evac plain=evac recipe:dict(anchor_states=False) evq "
    "sb3-a2c-defaults -n 1200 --probes 1 --probe-episodes 3 -params ent_coef:0.02",
}
RUN = Path("study/runs/evv/seed-0.csv")


def released(version=1):
    shutil.copytree(RELEASED / f"study-{'release' if version == '0.1.0' else 'format'}-{version}", "study")
    # Labels are worded anew for each report, and earlier formats had bootstrap intervals. The rest must stay.
    stored = pd.read_csv("study/summary.csv", index_col="method").drop(columns="label")
    return stored.filter(regex="(?<!_low)(?<!_high)$") if version != 4 else stored


def assert_table_is(expected):
    pd.testing.assert_frame_equal(report("study")[expected.columns], expected, check_dtype=False, rtol=1e-4)


def settings_of(path):
    return json.loads(Path(path).read_text())["hyperparams"]


@pytest.mark.parametrize("version", COMMANDS)
def test_a_released_study_opens_whole_and_grows_with_its_own_settings(version):
    assert_table_is(released(version))
    stored = {path: path.read_bytes() for path in Path("study").rglob("*.json")}
    assert main([*COMMANDS[version].split(), "--seeds", "1", "--first-seed", "2"]) == 0
    grown = list(Path("study").rglob("seed-2.json"))
    assert len(grown) == {1: 2, 2: 4, 3: 3, 4: 2, "0.1.0": 5}[version]
    for path in grown:
        first = path.parents[1] / path.parent.name.partition("@")[0] / "seed-0.json"
        expected = settings_of(first)
        if version == 3 and "restarts" in expected:
            expected |= {"restarts": False, "recipe": None}  # They were None, and a key that has gone.
        assert settings_of(path).items() >= expected.items()
    assert {path: path.read_bytes() for path in stored} == stored
    for path in Path("study").rglob("runs"):
        assert pd.read_csv(path.with_name("summary.csv"))["eval_reward"].isna().all() == (version != 4)


def test_a_variant_whose_key_has_gone_is_named_and_keeps_its_stored_words(capsys):
    released(3)
    assert main([*COMMANDS[3].split(), "--seeds", "1", "--methods", "plain", "new=evac", "gamma:0.9"]) == 0
    assert "plain: The stored recipe sets novelty" in capsys.readouterr().err
    manifest = json.loads(Path("study/study.json").read_text())
    variants = {name: variant["hyperparams"] for name, variant in manifest["variants"].items()}
    assert variants == {"plain": {"recipe": "dict(novelty=False)"}, "new": {"gamma": 0.9}}
    assert manifest["format_version"] == 3


def test_runs_that_differ_only_in_a_key_that_has_gone_are_not_pooled():
    released(3)
    assert "novelty" not in EVAC._recipe_class().record()
    facts = json.loads(Path("study/runs/plain/seed-1.json").read_text())
    Path("study/runs/evac/seed-1.json").write_text(json.dumps(facts | {"method": "evac"}))
    with pytest.raises(ValueError, match="the recipe's novelty is False there and True here"):
        report("study")


def test_a_peer_of_format_1_that_had_wrappers_of_its_own_is_kept_and_named(capsys):
    released()
    shutil.move("study/runs/reinforce", "study/runs/sb3-ppo")
    for path in Path("study/runs/sb3-ppo").glob("*.json"):
        own = {"policy": "MlpPolicy", "n_timesteps": 300, "frame_stack": 2}
        facts = json.loads(path.read_text()) | {"method": "sb3-ppo", "algo": "ppo", "hyperparams": own}
        path.write_text(json.dumps(facts))
    assert report("study")["seeds"].to_dict() == {"evv": 2, "sb3-ppo": 2}
    assert "sb3-ppo played another task than the study's: its frame_stack differs." in capsys.readouterr().out


def test_a_new_method_in_a_study_of_format_1_gets_that_releases_defaults():
    released()
    manifest = Path("study/study.json").read_bytes()
    assert main([*COMMANDS[1].split(), "--seeds", "1", "--methods", "evm"]) == 0
    assert settings_of("study/runs/evm/seed-0.json")["n_episodes"] == 2
    assert Path("study/study.json").read_bytes() == manifest
    assert main([*COMMANDS[1].split(), "-params", "n_episodes:3"]) == 2


def test_a_study_outlives_a_change_of_defaults_and_of_packaged_files(monkeypatch, capsys):
    monkeypatch.setattr(files, "PACKAGED", Path("packaged").resolve())
    files.PACKAGED.mkdir()
    tuned, options = files.PACKAGED / "evpg.yml", {"probes": 0, "hyperparams": {"n_episodes": 2}}
    tuned.write_text("default: {policy: MlpPolicy, n_timesteps: 40, learning_rate: 0.002}")
    compare("CartPole-v1", "evv", seeds=1, **options)

    tuned.write_text("default: {policy: MlpPolicy, n_timesteps: 80, n_envs: 2}")
    today = settings.defaults_today
    monkeypatch.setattr(settings, "defaults_today", lambda algo: today(algo) | {"gamma": 0.5})
    compare("CartPole-v1", ["evv", "evm"], seeds=2, **options)
    assert "made with: n_timesteps=40, learning_rate=0.002, gamma=0.99" in capsys.readouterr().err
    assert settings_of("study/runs/evm/seed-1.json") == settings_of("study/runs/evv/seed-0.json") | {"criterion": "evm"}
    compare("CartPole-v1", "evv", seeds=1, out="new", **options)
    assert settings_of("new/runs/evv/seed-0.json").items() >= {"gamma": 0.5, "n_envs": 2}.items()


@pytest.mark.parametrize("flags", ["--env CartPole-v1 FrozenLake-v1", "--env FrozenLake-v1 --out both"])
def test_a_released_study_becomes_one_task_of_several(flags):
    released()
    shutil.copytree("study", "both/CartPole-v1")
    out, before = Path("both" if "both" in flags else "study"), RUN.read_bytes()
    assert main([*COMMANDS[1].split(), "--seeds", "1", *flags.split()]) == 0
    assert pd.read_csv(out / "summary.csv")["runs"].sum() == (8 if "both" not in flags else 6)
    assert (out / "CartPole-v1/runs/evv/seed-0.csv").read_bytes() == before
    assert json.loads((out / "CartPole-v1/study.json").read_text())["format_version"] == 1
    assert settings_of(next(out.glob("FrozenLake-v1/runs/evv@*/seed-0.json")))["n_episodes"] == 2


def test_a_newer_format_and_a_missing_study_are_refused():
    released()
    Path("study/study.json").write_text('{"format_version": 99, "settings": {}}')
    with pytest.raises(ValueError, match="version 99"):
        plot("study")
    with pytest.raises(FileNotFoundError, match="holds no study"):
        plot("nowhere")


def copy_run(to):
    for suffix in (".csv", ".json"):
        shutil.copy(RUN.with_suffix(suffix), RUN.parent / f"{to}{suffix}")


def with_row(rows, row, path=RUN):
    pd.concat([rows, row.to_frame().T]).to_csv(path, index=False)


HARMLESS = {
    "rounded": lambda rows: rows.to_csv(RUN, index=False, float_format="%.6g"),
    "sorted": lambda rows: rows.sort_values("reward", ascending=False).to_csv(RUN, index=False),
    "with an index": lambda rows: rows.iloc[::-1, ::-1].to_csv(RUN),
    "from Windows": lambda rows: rows.to_csv(RUN, index=False, encoding="utf-8-sig", lineterminator="\r\n"),
    "typed header": lambda rows: rows.rename(columns=lambda name: f" {name.title()} ").to_csv(RUN, index=False),
    "with spaces": lambda _: RUN.write_text("\n" + RUN.read_text().replace(",", ", ")),
    "pasted twice": lambda rows: pd.concat([rows, rows]).to_csv(RUN, index=False),
    "empty rows": lambda rows: rows.reindex(range(20)).to_csv(RUN, index=False),
    "copied run": lambda _: [copy_run(name) for name in ("seed-0 copy", "seed-0(2)", "seed-00", "._seed-0")],
    "copied method": lambda _: shutil.copytree(RUN.parent, "study/runs/evv - Copy"),
}
HARMFUL = {
    "last rows are missing": lambda rows: rows[:-1].to_csv(RUN, index=False),
    "'update;timesteps;.*the comma as its separator": lambda rows: rows.to_csv(RUN, index=False, sep=";"),
    "must be UTF-8": lambda rows: rows.to_csv(RUN, index=False, encoding="utf-16"),
    "the point for decimals": lambda rows: rows.to_csv(RUN, index=False, decimal=","),
    "'my run'; it must be UTF-8, with its header first": lambda _: RUN.write_text("My run\n" + RUN.read_text()),
    "last row is cut short": lambda _: RUN.write_text(RUN.read_text().rstrip().rsplit(",", 4)[0][:-1]),
    "some of its rows are missing": lambda rows: rows.drop(2).to_csv(RUN, index=False),
    "lacks its reward": lambda rows: rows.assign(reward=rows["reward"].drop(2)).to_csv(RUN, index=False),
    "or its variance": lambda rows: rows.assign(variance=rows["variance"].drop(0)).to_csv(RUN, index=False),
    "averages": lambda rows: with_row(rows, rows.mean()),
    "totals": lambda rows: with_row(rows, rows.sum()),
    "no update of the run": lambda rows: with_row(rows, rows.iloc[2].replace(rows["reward"][2], 7)),
    "sorted alone": lambda rows: rows.assign(update=rows["update"][::-1].tolist()).to_csv(RUN, index=False),
    "seed-0.csv is damaged .it has no column reward": lambda rows: rows.drop(columns="reward").to_csv(RUN),
    "seed-7.json is a copy of evv's run with seed 0": lambda _: copy_run("seed-7"),
    "is a copy of evv's run": lambda _: shutil.copytree(RUN.parent, "study/runs/evm"),
    "gamma is 0.5 there and 0.99 here": lambda _: RUN.with_suffix(".json").write_text(
        RUN.with_suffix(".json").read_text().replace('"gamma": 0.99', '"gamma": 0.5')
    ),
}


@pytest.mark.parametrize("version", [1, 4])
@pytest.mark.parametrize("edit", HARMLESS)
def test_a_file_that_was_saved_again_or_copied_leaves_the_table_as_it_was(edit, version, capsys):
    expected = released(version)
    HARMLESS[edit](pd.read_csv(RUN))
    assert_table_is(expected)
    assert ("Left out, as a copy" in capsys.readouterr().out) == edit.startswith("copied")


@pytest.mark.parametrize("message", HARMFUL)
def test_a_file_that_would_change_the_table_is_named(message):
    released()
    HARMFUL[message](pd.read_csv(RUN))
    with pytest.raises(ValueError, match=message):
        report("study")


CHANGES = {
    "a lost row": lambda rows: rows.drop(1),
    "a row of means": lambda rows: pd.concat([rows, rows.mean().to_frame().T]),
    "another reward": lambda rows: rows.assign(reward=rows["reward"] + 0.001 * (rows.index == 1)),
    "moved rewards": lambda rows: rows.assign(reward=rows["reward"][::-1].tolist()),
    "another unit": lambda rows: rows.assign(seconds=rows["seconds"] * 1000),
    "filled blanks": lambda rows: rows.assign(ratio=0),
}


@pytest.mark.parametrize(("version", "change"), [(3, "a lost row"), *((4, change) for change in CHANGES)])
def test_a_runs_checksums_show_what_its_shape_cannot(version, change):
    released(version)
    CHANGES[change](pd.read_csv(RUN)).to_csv(RUN, index=False)
    with pytest.raises(ValueError, match=r"seed-0.csv is damaged.*the run wrote"):
        report("study")


def test_a_table_that_is_open_in_a_spreadsheet_costs_nothing_else(monkeypatch, capsys):
    """Windows refuses to replace an open file."""
    released()
    replace = os.rename

    def unless_open(draft, target):
        if Path(target).name == "summary.csv":
            raise PermissionError(13, "Access is denied")
        return replace(draft, target)

    monkeypatch.setattr(os, "rename", unless_open)
    assert main([*COMMANDS[1].split(), "--seeds", "1"]) == 2
    assert "summary.csv: it is open in another program" in capsys.readouterr().err
    assert list(Path("study").glob("runs/evv@*/seed-0.json"))
    assert "| 1 " in Path("study/summary.md").read_text()
