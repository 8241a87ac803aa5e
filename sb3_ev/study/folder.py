"""A study on disk.

study.json                 the format version, the settings that all runs share, and their origins
runs/METHOD/seed-N.csv     a run's curves
runs/METHOD/seed-N.json    its settings and package versions; written last, it marks the run as done
runs/METHOD/seed-N.error   why it failed, until it succeeds

A study of several tasks has one such folder for each, and a study.json that lists them.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from sb3_ev.study import curves, names, text
from sb3_ev.study.methods import TASK_KEYS
from sb3_ev.study.run import Result, Run
from sb3_ev.support.files import write_atomically

FORMAT_VERSION = 2
MANIFEST = "study.json"
_MARKER = re.compile(r"seed-(0|[1-9][0-9]*)\.json")
_FACTS = {"method", "seed", "algo", "hyperparams", "reached_goal", "versions"}


@dataclass(frozen=True)
class StoredRun:
    seed: int
    curves: pd.DataFrame
    facts: dict[str, Any]


class StudyFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        #: The copies that reading the runs has passed over.
        self.ignored: set[Path] = set()

    def exists(self) -> bool:
        return (self.path / MANIFEST).is_file()

    def manifest(self) -> dict[str, Any]:
        if not self.exists():
            raise FileNotFoundError(f"{self.path} holds no study. Give the --out folder of 'sb3-ev compare'.")
        manifest = _read_json(self.path / MANIFEST, "Restore it, or choose another folder.")
        if not (
            isinstance(manifest, dict)
            and isinstance(manifest.get("format_version"), int)
            and isinstance(manifest.get("settings"), dict)
        ):
            raise ValueError(f"{self.path / MANIFEST} was not written by sb3-ev. Choose another folder.")
        if manifest["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"{self.path} has study format version {manifest['format_version']}, and this sb3-ev reads "
                f"up to version {FORMAT_VERSION}. Upgrade sb3-ev to open it."
            )
        return manifest

    def settings(self) -> dict[str, Any]:
        return self.manifest()["settings"]

    def write_manifest(self, manifest: dict[str, Any]) -> None:
        if not self.exists() or text.differences(self.manifest(), text.plain(manifest)):
            _write_json(self.path / MANIFEST, manifest)

    def tasks(self) -> list[str] | None:
        """The tasks of a study that has a folder for each."""
        return self.settings().get("tasks") if self.exists() else None

    def task(self, env_id: str) -> "StudyFolder":
        return StudyFolder(self.path / re.sub("[/:]", "-", env_id))

    def contents(self) -> list[Path]:
        return sorted(self.path.glob("[!.]*"))

    def file(self, run: Run, suffix: str) -> Path:
        return self.path / "runs" / run.method / f"seed-{run.seed}.{suffix}"

    def is_done(self, run: Run) -> bool:
        return self.file(run, "json").exists() and self.file(run, "csv").exists()

    def store(self, run: Run, result: Result) -> None:
        if result.error:
            write_atomically(self.file(run, "error"), result.traceback.encode(errors="replace"))
            return
        write_atomically(self.file(run, "csv"), curves.as_csv(result.rows))
        facts = text.plain(result.facts, by_type=self.manifest()["format_version"] == 1)
        _write_json(self.file(run, "json"), {"method": run.method, "seed": run.seed, **facts})
        self.file(run, "error").unlink(missing_ok=True)

    def facts(self) -> dict[str, list[dict[str, Any]]]:
        """What is stored about every finished run, by method and in the order of the seeds."""
        folders = {folder.name: folder for folder in (self.path / "runs").glob("*") if folder.is_dir()}
        found = {name: list(self._facts_in(folders[name])) for name in names.in_order(folders)}
        return {name: sorted(runs, key=lambda facts: facts["seed"]) for name, runs in found.items() if runs}

    def _facts_in(self, folder: Path) -> Iterator[dict[str, Any]]:
        cure = "Delete it, and 'sb3-ev compare' will run it again."
        for marker in folder.glob("[!.]*.json"):
            if not (named := _MARKER.fullmatch(marker.name)):
                self.ignored.add(marker)
            elif marker.with_suffix(".csv").exists():
                facts = _read_json(marker, cure)
                if not (isinstance(facts, dict) and facts.keys() >= _FACTS):
                    raise ValueError(f"{marker} does not describe a run. {cure}")
                if facts["method"] != folder.name and not self._is_method(folder.name):
                    self.ignored.add(folder)
                elif (facts["method"], facts["seed"]) != (folder.name, int(named[1])):
                    raise ValueError(f"{marker} is a copy of {facts['method']}'s run with seed {facts['seed']}. {cure}")
                else:
                    yield facts

    def _is_method(self, name: str) -> bool:
        return name in names.built_in() or (self.exists() and name in self.manifest().get("variants", {}))

    def runs(self) -> dict[str, list[StoredRun]]:
        """Every finished run, by method and in the order of the seeds."""
        manifest, stored = self.manifest(), self.facts()
        self.check_runs(stored, manifest)
        return {method: [self._read_run(facts) for facts in runs] for method, runs in stored.items()}

    def check_runs(self, stored: dict[str, list[dict[str, Any]]], manifest: dict[str, Any]) -> None:
        """Refuse a run that was copied in from a study with other settings."""
        shared = manifest["settings"]["hyperparams"]
        for method, runs in stored.items():
            # The peers of format 1 had wrappers of their own.
            common = {
                key: shared.get(key) for key in (TASK_KEYS if manifest["format_version"] > 1 else ["n_timesteps"])
            }
            if method in names.OURS and runs[0]["algo"] in names.EPISODIC:
                common |= shared | names.OURS[method][1]
            expected = runs[0]["hyperparams"] | common
            for facts in runs:
                own = {key: None for key in common if key in TASK_KEYS} | facts["hyperparams"]
                if found := text.differences(own, own | {key: expected[key] for key in own.keys() & expected.keys()}):
                    raise ValueError(
                        f"{self._path(facts, 'json')} is a run with other settings than its study's: "
                        f"{'; '.join(found)}. Move it and its CSV file out of the study."
                    )

    def _read_run(self, facts: dict[str, Any]) -> StoredRun:
        path, settings = self._path(facts, "csv"), facts["hyperparams"]
        rows = curves.read_curves(path)
        may_end_early = facts["reached_goal"] or settings.get("callback")
        out_of_updates = settings.get("max_updates") and rows["update"].iloc[-1] >= settings["max_updates"]
        if not (may_end_early or out_of_updates or rows["timesteps"].iloc[-1] >= settings["n_timesteps"]):
            raise curves.damaged(path, "its last rows are missing")
        return StoredRun(facts["seed"], rows, facts)

    def _path(self, facts: dict[str, Any], suffix: str) -> Path:
        return self.path / "runs" / facts["method"] / f"seed-{facts['seed']}.{suffix}"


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


def _read_json(path: Path, cure: str) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}). {cure}") from None


def _write_json(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, f"{json.dumps(text.plain(content), indent=2)}\n".encode())
