"""A study on disk.

study.json                 the format version, the settings that all runs share, their origins, and the rules' returns
runs/METHOD/seed-N.csv     a run's curves
runs/METHOD/seed-N.json    its settings, recipe, held-out returns and versions; written last, it marks the run as done
runs/METHOD/seed-N.error   why it failed, until it succeeds

A study of several tasks has one such folder for each, and a study.json that lists them.
"""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict, cast

import numpy as np
import pandas as pd

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.study import methods
from sb3_ev.study.storage import curves, text
from sb3_ev.support.files import write_atomically
from sb3_ev.zoo.config.settings import overlaid

FORMAT_VERSION = 4
#: From this format on, runs are judged on held-out scenarios.
FIRST_EVALUATED_FORMAT = 4
MANIFEST = "study.json"
#: What makes the task, and the budget. Every method gets these from the study, and from nowhere else.
TASK_KEYS = ("env_wrapper", "env_kwargs", "vec_env_wrapper", "frame_stack", "monitor_kwargs", "n_timesteps")
_MARKER = re.compile(r"seed-(0|[1-9][0-9]*)\.json")
_FACTS = {"method", "seed", "algo", "hyperparams", "reached_goal", "versions"}


class StudySettings(TypedDict, total=False):
    """A study of several tasks has the last three, and one of one task has the others."""

    env: str
    registered: Settings
    hyperparams: Settings
    probes: int
    probe_episodes: int
    goal: float | None
    tasks: list[str]
    scale: dict[str, list[float]]
    scale_source: str


class StoredVariant(TypedDict):
    method: str
    hyperparams: Mapping[str, object]


class Origins(TypedDict, total=False):
    """``PinnedDefaults``, as it is stored."""

    defaults: dict[str, Settings]
    files: dict[str, Settings]
    written_for: str | None
    task_from: str | None


class Evaluation(TypedDict):
    """This holds the number of held-out scenarios, and each rule's return in each of them."""

    episodes: int
    rules: dict[str, list[float]]


class Manifest(TypedDict, total=False):
    """A ``study.json``. It always has the first two."""

    format_version: int
    settings: StudySettings
    variants: dict[str, StoredVariant]
    tuning: dict[str, str | None]
    origins: Origins
    evaluation: Evaluation


class RunFacts(TypedDict, total=False):
    """A run's JSON file. Peers have no recipe, and before format 3 neither it nor the checksums were stored."""

    method: str
    seed: int
    algo: str
    hyperparams: Settings
    recipe: dict[str, float]
    checksums: dict[str, int | str]
    reached_goal: bool
    #: An actor-critic's probe completed cut returns with its value net. Without this, a time limit ended them.
    probe_bootstraps: bool
    #: The finished model's return in each held-out scenario, or else why it has none.
    eval_returns: list[float]
    eval_error: str
    eval_episodes: int
    versions: dict[str, str]


def rules_in(manifest: Manifest) -> dict[str, list[float]]:
    return manifest["evaluation"]["rules"] if "evaluation" in manifest else {}


def known_recipe(facts: RunFacts) -> dict[str, float]:
    """A run's recipe. One that stored none had the first version, and only what set it apart is known of that."""
    if "recipe" in facts or facts["algo"] not in ALGORITHMS:
        return facts.get("recipe", {})
    recipe = ALGORITHMS[facts["algo"]]._recipe_class
    values = recipe.changes_in(recipe.unrecorded(facts["hyperparams"])) if recipe.version == 1 else {}
    return {"version": 1, **values}


def recipe_version(facts: RunFacts) -> int | None:
    if "recipe" in facts:
        return int(facts["recipe"]["version"])
    return 1 if facts["algo"] in ALGORITHMS else None


@dataclass(frozen=True)
class StoredRun:
    seed: int
    curves: pd.DataFrame
    facts: RunFacts


class StudyFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        #: The copies that reading the runs has passed over.
        self.ignored: set[Path] = set()

    def exists(self) -> bool:
        return (self.path / MANIFEST).is_file()

    def manifest(self) -> Manifest:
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
        return cast(Manifest, manifest)

    def settings(self) -> StudySettings:
        return self.manifest()["settings"]

    def write_manifest(self, manifest: Manifest) -> None:
        if not self.exists() or text.differences(self.manifest(), text.plain(manifest)):
            _write_json(self.path / MANIFEST, manifest)

    def tasks(self) -> list[str] | None:
        """The tasks of a study that has a folder for each."""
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
        content = curves.as_csv(rows)
        write_atomically(self._path(facts, "csv"), content)
        facts = facts | {"checksums": curves.checksums(content)}
        _write_json(self._path(facts, "json"), text.plain(facts, by_type=self.manifest()["format_version"] == 1))
        self._path(facts, "error").unlink(missing_ok=True)

    def store_failure(self, method: str, seed: int, traceback: str) -> Path:
        write_atomically(path := self.file(method, seed, "error"), traceback.encode(errors="replace"))
        return path

    def facts(self) -> dict[str, list[RunFacts]]:
        """What is stored about every finished run, by method and in the order of the seeds."""
        folders = {folder.name: folder for folder in (self.path / "runs").glob("*") if folder.is_dir()}
        found = {name: list(self._facts_in(folders[name])) for name in methods.in_order(folders)}
        return {name: sorted(runs, key=lambda facts: facts["seed"]) for name, runs in found.items() if runs}

    def _facts_in(self, folder: Path) -> Iterator[RunFacts]:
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
                    yield cast(RunFacts, facts)

    def _is_method(self, row: str) -> bool:
        name = methods.method_of(row)
        return name in methods.built_in() or (self.exists() and name in self.manifest().get("variants", {}))

    def runs(self) -> dict[str, list[StoredRun]]:
        """Every finished run, by method and in the order of the seeds."""
        manifest, stored = self.manifest(), self.facts()
        self.check_runs(stored, manifest)
        return {method: _with_one_probe(list(map(self._read_run, runs))) for method, runs in stored.items()}

    def check_runs(self, stored: dict[str, list[RunFacts]], manifest: Manifest) -> None:
        """Refuse a run that was copied in from a study with other settings or another recipe."""
        shared = manifest["settings"]["hyperparams"]
        n_scenarios = manifest["evaluation"]["episodes"] if "evaluation" in manifest else None
        for row, runs in stored.items():
            # The peers of format 1 had wrappers of their own.
            common = {
                key: shared.get(key) for key in (TASK_KEYS if manifest["format_version"] > 1 else ["n_timesteps"])
            }
            method, algo = methods.method_of(row), runs[0]["algo"]
            if method in methods.ours() and algo in ALGORITHMS and methods.family(algo) == methods.lead_family():
                common |= overlaid(shared, methods.Variant(method, method).defining)
                common |= ALGORITHMS[algo]._description.resolved(common)
            expected = runs[0]["hyperparams"] | common
            recipe: dict[str, float] = {}
            for facts in runs:
                own = {key: None for key in common if key in TASK_KEYS} | facts["hyperparams"]
                found = text.differences(own, own | {key: expected[key] for key in own.keys() & expected.keys()})
                own_recipe = known_recipe(facts)
                recipe = own_recipe | recipe
                if own_recipe != (agreed := {key: recipe[key] for key in own_recipe}):
                    found += [f"the recipe's {difference}" for difference in text.differences(own_recipe, agreed)]
                if n_scenarios and facts.get("eval_episodes", n_scenarios) != n_scenarios:
                    found.append(f"eval_episodes is {facts['eval_episodes']} there and {n_scenarios} here")
                if found:
                    raise ValueError(
                        f"{self._path(facts, 'json')} is a run with other settings than its study's: "
                        f"{'; '.join(found)}. Move it and its CSV file out of the study."
                    )

    def _read_run(self, facts: RunFacts) -> StoredRun:
        path, settings = self._path(facts, "csv"), facts["hyperparams"]
        rows = curves.read_curves(path, facts.get("checksums"))
        may_end_early = facts["reached_goal"] or settings.get("callback")
        out_of_updates = settings.get("max_updates") and rows["update"].iloc[-1] >= settings["max_updates"]
        if not (may_end_early or out_of_updates or rows["timesteps"].iloc[-1] >= settings["n_timesteps"]):
            raise curves.damaged(path, "its last rows are missing")
        # Every batch of whole episodes ends some, unless a wrapper makes lives of them.
        has_every_update = methods.is_episodic(facts["algo"]) and not any(
            map(settings.get, ("env_wrapper", "vec_env_wrapper"))
        )
        if has_every_update and "checksums" not in facts and np.diff(rows["update"], prepend=0).max() > 1:
            raise curves.damaged(path, "some of its rows are missing")
        return StoredRun(facts["seed"], rows, facts)

    def _path(self, facts: RunFacts, suffix: str) -> Path:
        return self.file(facts["method"], facts["seed"], suffix)


def _with_one_probe(runs: list[StoredRun]) -> list[StoredRun]:
    """A row's variances are all of one estimator. Where it has both kinds, the older runs count without theirs."""
    older = [run for run in runs if "probe_bootstraps" not in run.facts]
    for run in older if len(older) < len(runs) else ():
        run.curves[["probe", "variance", "without_baseline", "ratio"]] = np.nan
    return runs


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


def _read_json(path: Path, cure: str) -> object:
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged ({error}). {cure}") from None


def _write_json(path: Path, content: Mapping[str, object]) -> None:
    write_atomically(path, f"{json.dumps(text.plain(content), indent=2)}\n".encode())
