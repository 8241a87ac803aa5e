"""This module reads and writes a study's folder.

study.json                 the format version, the shared settings, their origins, the variants and the rules' returns
runs/METHOD/seed-N.csv     a run's curves
runs/METHOD/seed-N.json    its settings, recipe, held-out returns and versions; written last, it marks the run as done
runs/METHOD/seed-N.error   why it failed, until it succeeds

A study of several tasks has one such folder for each, and a study.json that lists them.
"""

import hashlib
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.migrations import studies as migrations
from sb3_ev.study import methods
from sb3_ev.study.storage import text
from sb3_ev.support.files import write_atomically
from sb3_ev.zoo.config.settings import canonicalize, overlaid

MANIFEST = "study.json"
#: These settings make the task and the budget. Every method gets them from the study, and from nowhere else.
TASK_KEYS = ("env_wrapper", "env_kwargs", "vec_env_wrapper", "frame_stack", "monitor_kwargs", "n_timesteps")
COLUMNS = ["update", "timesteps", "seconds", "episodes", "reward", "probe", "variance", "without_baseline", "ratio"]
_MARKER = re.compile(r"seed-(0|[1-9][0-9]*)\.json")
_FACTS = {"method", "seed", "algo", "hyperparams", "reached_goal", "versions"}
_FORM = "it must be UTF-8, with its header first, the comma as its separator and the point for decimals"
_RUN_AGAIN = "Restore it, or delete it and 'sb3-ev compare' will run it again."

#: These are the contents of a ``study.json`` and of a run's JSON file.
Manifest = dict[str, Any]
RunFacts = dict[str, Any]


class StoredRun(NamedTuple):
    facts: RunFacts
    curves: pd.DataFrame


def recipe_version(facts: RunFacts) -> int | None:
    """Return the version of a run's recipe, or None for a peer."""
    return facts.get("recipe", {}).get("version")


class StudyFolder:
    """A study's folder hands on all that it reads in today's format.

    :ivar ignored: the copies that reading the runs has passed over
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self.ignored: set[Path] = set()
        recipes = {
            algo: (each.__name__, each._recipe_class.with_changes(None).record()) for algo, each in ALGORITHMS.items()
        }
        self._today = migrations.Today(recipes, methods.ours(), TASK_KEYS, canonicalize)

    def exists(self) -> bool:
        return (self.path / MANIFEST).is_file()

    def manifest(self) -> Manifest:
        if not self.exists():
            raise FileNotFoundError(f"{self.path} holds no study. Give the --out folder of 'sb3-ev compare'.")
        stored = self._stored_manifest()
        return migrations.upgraded_manifest(self.path, stored, lambda: list(self._stored_runs()), self._today)

    def _stored_manifest(self) -> Manifest:
        if not self.exists():
            return {}
        stored = _read_json(self.path / MANIFEST, "Restore it, or choose another folder.")
        if not (isinstance(stored.get("format_version"), int) and isinstance(stored.get("settings"), dict)):
            raise ValueError(f"{self.path / MANIFEST} was not written by sb3-ev. Choose another folder.")
        return stored

    def settings(self) -> Settings:
        return self.manifest()["settings"]

    def write_manifest(self, manifest: Manifest) -> None:
        stored = self._stored_manifest()
        content = text.plain(manifest)
        if stored:
            content = migrations.manifest_to_write(stored, self.manifest(), content)
        if content != stored:
            _write_json(self.path / MANIFEST, content)

    def tasks(self) -> list[str] | None:
        """Return the tasks of a study that has a folder for each, and otherwise None."""
        return self.settings().get("tasks") if self.exists() else None

    def task(self, env_id: str) -> "StudyFolder":
        return StudyFolder(self.path / re.sub("[/:]", "-", env_id))

    def contents(self) -> list[Path]:
        return sorted(self.path.glob("[!.]*"))

    def file(self, method: str, seed: int, suffix: str) -> Path:
        return self.path / "runs" / method / f"seed-{seed}.{suffix}"

    def is_done(self, method: str, seed: int) -> bool:
        return self.file(method, seed, "json").exists() and self.file(method, seed, "csv").exists()

    def store(self, facts: RunFacts, rows: list[dict[str, float]]) -> None:
        path = self.file(facts["method"], facts["seed"], "csv")
        curves = pd.DataFrame(rows, columns=COLUMNS).astype({"episodes": "Int64", "probe": "Int64"})
        content = curves.to_csv(index=False, float_format="%.12g").encode()
        write_atomically(path, content)
        facts = migrations.as_stored(self._stored_manifest(), facts) | {"checksums": _checksums(_parse(content))}
        _write_json(path.with_suffix(".json"), text.plain(facts))
        path.with_suffix(".error").unlink(missing_ok=True)

    def facts(self) -> dict[str, list[RunFacts]]:
        """Return what is stored about every finished run, by method and in the order of the seeds."""
        manifest = self._stored_manifest()
        runs = [migrations.upgraded_run(facts, manifest, self._today) for facts in self._stored_runs()]
        runs.sort(key=lambda facts: facts["seed"])
        rows = methods.in_order(facts["method"] for facts in runs)
        return {row: [facts for facts in runs if facts["method"] == row] for row in rows}

    def _stored_runs(self) -> Iterator[RunFacts]:
        known = {*methods.built_in(), *self._stored_manifest().get("variants", {})}
        for marker in self.path.glob("runs/*/[!.]*.json"):
            row = marker.parent.name
            named = _MARKER.fullmatch(marker.name)
            if not named:
                self.ignored.add(marker)
            elif marker.with_suffix(".csv").exists():
                facts = _read_json(marker, _RUN_AGAIN)
                if not facts.keys() >= _FACTS:
                    raise ValueError(f"{marker} does not describe a run. {_RUN_AGAIN}")
                if facts["method"] != row and methods.method_of(row) not in known:
                    self.ignored.add(marker.parent)
                elif (facts["method"], facts["seed"]) != (row, int(named[1])):
                    raise ValueError(
                        f"{marker} is a copy of {facts['method']}'s run with seed {facts['seed']}. {_RUN_AGAIN}"
                    )
                else:
                    yield facts

    def runs(self) -> dict[str, list[StoredRun]]:
        """Return every finished run with its curves, by method and in the order of the seeds."""
        stored = self.facts()
        self.check_runs(stored, self.manifest())
        runs = {row: [self._read_run(facts) for facts in stored[row]] for row in stored}
        for row in runs.values():
            migrations.drop_older_probes(row)
        return runs

    def check_runs(self, stored: dict[str, list[RunFacts]], manifest: Manifest) -> None:
        """Refuse a run that was copied in from a study with other settings or another recipe."""
        shared = manifest["settings"]["hyperparams"]
        n_scenarios = manifest["evaluation"]["episodes"]
        for row, runs in stored.items():
            method = methods.method_of(row)
            algo = runs[0]["algo"]
            common = {key: shared.get(key) for key in TASK_KEYS if key not in runs[0].get("own_task", ())}
            if method in methods.ours() and methods.is_episodic(algo):
                common |= overlaid(shared, methods.Variant(method, method).defining)
                common |= ALGORITHMS[algo]._description.resolved(common)
            expected = dict.fromkeys(TASK_KEYS) | runs[0]["hyperparams"] | common
            recipes: dict[str, Settings] = {"recipe": {}, "stored_recipe": {}}
            for facts in runs:
                found = _conflicts(dict.fromkeys(TASK_KEYS) | facts["hyperparams"], expected)
                for name, agreed in recipes.items():
                    found += [f"the recipe's {conflict}" for conflict in _conflicts(facts.get(name, {}), agreed)]
                    agreed |= facts.get(name, {})
                if n_scenarios and facts.get("eval_episodes", n_scenarios) != n_scenarios:
                    found.append(f"eval_episodes is {facts['eval_episodes']} there and {n_scenarios} here")
                if found:
                    raise ValueError(
                        f"{self.file(row, facts['seed'], 'json')} is a run with other settings than its study's: "
                        f"{'; '.join(dict.fromkeys(found))}. Move it and its CSV file out of the study."
                    )

    def _read_run(self, facts: RunFacts) -> StoredRun:
        path = self.file(facts["method"], facts["seed"], "csv")
        content = path.read_bytes()
        try:
            curves = _parse(content)
            _check_curves(curves, content, facts)
        except ValueError as error:
            raise ValueError(f"{path} is damaged ({error}). {_RUN_AGAIN}") from None
        return StoredRun(facts, curves)


def _conflicts(own: Settings, expected: Settings) -> list[str]:
    """Return a phrase for each setting that both have, with different values."""
    return text.differences(own, {key: expected.get(key, value) for key, value in own.items()})


def _parse(content: bytes) -> pd.DataFrame:
    """Return the rows of a CSV file that a spreadsheet may have saved, each once and in the order of their making."""
    try:
        table = pd.read_csv(io.BytesIO(content), skipinitialspace=True, index_col=False)
        table = table.rename(columns=lambda name: name.strip().lower())
        missing = [name for name in COLUMNS if name not in table]
        if missing:
            raise ValueError(f"it has no column {missing[0]} in its first line, {','.join(table)!r:.60}")
        table = table[COLUMNS].astype(float)
    except ValueError as error:
        raise ValueError(f"{str(error).strip()}; {_FORM}") from None
    return table.dropna(how="all").drop_duplicates().sort_values(["timesteps", "update", "seconds"], ignore_index=True)


def _checksums(curves: pd.DataFrame) -> Settings:
    """Return the number of rows and a hash of six digits of each number, since a spreadsheet may round the rest."""
    numbers = " ".join(f"{number + 0:.6g}" for number in curves.to_numpy().ravel().tolist())
    return {"rows": len(curves), "sha256": hashlib.sha256(numbers.encode()).hexdigest()}


def _check_curves(curves: pd.DataFrame, content: bytes, facts: RunFacts) -> None:
    settings = facts["hyperparams"]
    played = curves["reward"].notna()
    if not played.any():
        raise ValueError("it has no reward")
    # Every batch of whole episodes ends some, unless a wrapper makes lives of them.
    is_wrapped = settings.get("env_wrapper") or settings.get("vec_env_wrapper")
    found = _checksums(curves)
    every_update = methods.is_episodic(facts["algo"]) and not is_wrapped
    written = migrations.upgraded_checksums(facts, content, curves, found, every_update)
    if found["rows"] != written["rows"]:
        raise ValueError(f"it has {found['rows']} rows, and the run wrote {written['rows']}")
    if found["sha256"] != written["sha256"]:
        raise ValueError("its numbers are not those that the run wrote")
    if curves[COLUMNS[:3]].isna().any(axis=None) or curves["episodes"][played].isna().any():
        raise ValueError("a row lacks its update, timesteps, seconds or episodes")
    if not curves["update"].is_monotonic_increasing:
        raise ValueError("its columns are not in one order: was one sorted alone?")
    last = curves.iloc[-1]
    may_end_early = facts["reached_goal"] or settings.get("callback")
    is_out_of_updates = settings.get("max_updates") and last["update"] >= settings["max_updates"]
    if not (may_end_early or is_out_of_updates or last["timesteps"] >= settings["n_timesteps"]):
        raise ValueError("its last rows are missing")


def write_outputs(outputs: dict[Path, bytes]) -> None:
    """Write tables and figures. One that cannot be replaced keeps no other from being written."""
    locked = []
    for path, content in outputs.items():
        try:
            write_atomically(path, content)
        except PermissionError:
            locked.append(str(path))
    if locked:
        raise PermissionError(
            f"Could not write {', '.join(locked[:5])}: it is open in another program, such as a spreadsheet, or "
            "read-only. Every run is kept. Close it and repeat the command."
        )


def _read_json(path: Path, cure: str) -> Settings:
    """Return a JSON file's object. Any other content gives an empty one, which the caller refuses."""
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}). {cure}") from None
    return content if isinstance(content, dict) else {}


def _write_json(path: Path, content: Settings) -> None:
    write_atomically(path, f"{json.dumps(content, indent=2)}\n".encode())
