"""A study on disk.

study.json                 the format version and the settings that all runs share
runs/METHOD/seed-N.csv     a run's curves
runs/METHOD/seed-N.json    its settings and package versions; written last, it marks the run as done
runs/METHOD/seed-N.error   why it failed, until it succeeds
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from sb3_ev.study.methods import METHODS
from sb3_ev.study.run import COLUMNS, Result, Run
from sb3_ev.support.files import write_atomically

FORMAT_VERSION = 1
_MANIFEST = "study.json"


@dataclass(frozen=True)
class StoredRun:
    seed: int
    curves: pd.DataFrame
    facts: dict[str, Any]


class StudyFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)

    def settings(self) -> dict[str, Any]:
        if not (self.path / _MANIFEST).is_file():
            raise FileNotFoundError(f"{self.path} holds no study. Give the --out folder of 'sb3-ev compare'.")
        manifest = _read_json(self.path / _MANIFEST)
        if not isinstance(manifest, dict) or not {"format_version", "settings"} <= manifest.keys():
            raise ValueError(f"{self.path / _MANIFEST} was not written by sb3-ev. Choose another folder.")
        if manifest["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"{self.path} has study format version {manifest['format_version']}, and this sb3-ev reads "
                f"up to version {FORMAT_VERSION}. Upgrade sb3-ev to open it."
            )
        return manifest["settings"]

    def check(self, settings: dict[str, Any], runs: list[Run]) -> None:
        """Refuse a folder that holds anything but this same study."""
        if not (self.path / _MANIFEST).exists():
            if self.path.is_file() or any(self.path.glob("[!.]*")):
                raise ValueError(f"{self.path} exists and is not a study. Choose a new or empty folder.")
            return
        differences = _differences(self.settings(), json.loads(_as_json(settings)))
        # The peers' settings come from Zoo, and may change with it.
        for method, run in {run.method: run for run in runs}.items():
            for marker in self._markers(method)[:1]:
                differences = differences or _differences(
                    _read_json(marker)["hyperparams"], json.loads(_as_json(run.hyperparams))
                )
        if differences:
            raise ValueError(
                f"{self.path} holds a study with other settings: {'; '.join(differences)}. "
                "Repeat its settings to extend it, or choose another folder."
            )

    def create(self, settings: dict[str, Any]) -> None:
        if not (self.path / _MANIFEST).exists():
            _write_json(self.path / _MANIFEST, {"format_version": FORMAT_VERSION, "settings": settings})

    def file(self, run: Run, suffix: str) -> Path:
        return self.path / "runs" / run.method / f"seed-{run.seed}.{suffix}"

    def is_done(self, run: Run) -> bool:
        return self.file(run, "json").exists() and self.file(run, "csv").exists()

    def store(self, run: Run, result: Result) -> None:
        if result.error:
            write_atomically(self.file(run, "error"), result.error.encode())
            return
        curves = pd.DataFrame(result.rows, columns=list(COLUMNS)).astype({"episodes": "Int64", "probe": "Int64"})
        write_atomically(self.file(run, "csv"), curves.to_csv(index=False).encode())
        _write_json(self.file(run, "json"), {"method": run.method, "seed": run.seed, **result.facts})
        self.file(run, "error").unlink(missing_ok=True)

    def runs(self) -> dict[str, list[StoredRun]]:
        """Every finished run, by method and in the order of the seeds."""
        stored = {method: list(map(_read_run, self._markers(method))) for method in METHODS}
        return {method: sorted(runs, key=lambda run: run.seed) for method, runs in stored.items() if runs}

    def _markers(self, method: str) -> list[Path]:
        markers = (self.path / "runs" / method).glob("seed-*.json")
        return sorted(marker for marker in markers if marker.with_suffix(".csv").exists())


def _read_run(marker: Path) -> StoredRun:
    facts, path = _read_json(marker), marker.with_suffix(".csv")
    try:
        curves = pd.read_csv(path, usecols=list(COLUMNS), dtype=float)
        if not curves["reward"].notna().any():
            raise ValueError("it has no reward")
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}). Delete it, and 'sb3-ev compare' will run it again.") from None
    return StoredRun(facts["seed"], curves, facts)


def _differences(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    differences = []
    for key in sorted(stored.keys() | wanted.keys()):
        old, new = stored.get(key), wanted.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            differences += _differences(old, new)
        elif old != new:
            differences.append(f"{key} is {old!r} there and {new!r} here")
    return differences


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}). Restore it, or delete it with its runs.") from None


def _write_json(path: Path, content: dict[str, Any]) -> None:
    write_atomically(path, f"{_as_json(content)}\n".encode())


def _as_json(content: dict[str, Any]) -> str:
    """An environment's registered arguments can be any objects. Those with no text form stand as their type."""
    return json.dumps(content, indent=2, default=lambda value: getattr(value, "tolist", lambda: type(value).__name__)())
