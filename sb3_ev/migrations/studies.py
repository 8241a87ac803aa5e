"""This module hands on a stored study in today's format. The files on disk keep the format that they have.

Format 1 stored no origins, stored an object as its type's name, gave environment i of seed s the seed s + i, and let
peers keep Zoo's wrappers. Format 3 added each run's recipe and its number of rows. Format 4 added a hash of the rows
and the held-out scenarios.
"""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_ev.migrations.recipes import Values, upgraded_changes, upgraded_record

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 4
Stored = dict[str, Any]


@dataclass(frozen=True)
class Today:
    """A migration must know these things of today's package.

    :ivar recipes: for each of our algorithms, the name of its class and the record of its default recipe
    :ivar methods: the algorithm of each of our methods
    :ivar task_keys: the settings that make a task
    :ivar canonicalize: gives each value of some settings its one spelling
    """

    recipes: Mapping[str, tuple[str, Values]]
    methods: Mapping[str, str]
    task_keys: Sequence[str]
    canonicalize: Callable[[Stored], Stored]


def upgraded_manifest(path: Path, stored: Stored, read_runs: Callable[[], list[Stored]], today: Today) -> Stored:
    """Return a ``study.json`` in today's format. Its ``notes`` name the stored settings that have lost their effect."""
    version = stored["format_version"]
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has study format version {version}, and this sb3-ev reads up to version {FORMAT_VERSION}. "
            "Upgrade sb3-ev to open it."
        )
    manifest: Stored = {"origins": {}, "variants": {}, "evaluation": {"episodes": 0, "rules": {}}}
    manifest |= deepcopy(stored)
    manifest |= {"format_version": FORMAT_VERSION, "stored_format": version, "notes": []}
    if version == 1:
        manifest["origins"] = _first_origins(stored["settings"]["env"], manifest["origins"])
        manifest["overlapping_seeds"] = True

    places = [("evpg", "", manifest["settings"].get("hyperparams", {}))]
    for part in ("defaults", "files"):
        places += [(name, "", entry) for name, entry in manifest["origins"].get(part, {}).items()]
    for name, variant in manifest["variants"].items():
        places.append((today.methods.get(variant["method"], ""), name, variant["hyperparams"]))
    runs = read_runs() if any(arguments.get("recipe") for *_, arguments in places) else []
    older = [run for run in runs if _is_older(run, today)]
    for algo, name, arguments in places:
        _upgrade_restarts(arguments, today)
        # A variant dates from its first run, and any other setting from the first run of the study.
        kin = (algo, "reinforce") if algo == "evpg" else (algo,)
        beside = [run for run in older if run["algo"] in kin and name in ("", run["method"].split("@recipe-")[0])]
        if algo in today.recipes and (beside if name else older):
            records = [run["recipe"] for run in beside if "recipe" in run]
            record = min(records, key=lambda each: each["version"], default=None)
            manifest["notes"] += [f"{name or algo}: {note}" for note in _upgrade_recipe(algo, arguments, record, today)]
    return manifest


def _first_origins(env_id: str, later: Stored) -> Stored:
    """Return the defaults and packaged entries of the one release that wrote format 1, beside those added later."""
    release = json.loads(Path(__file__).with_name("study_format_1.json").read_bytes())
    entries = {name: file.get(env_id, file.get("default")) for name, file in release["files"].items()}
    files = later.get("files", {}) | {name: entry for name, entry in entries.items() if entry}
    defaults = later.get("defaults", {}) | release["defaults"]
    return {"defaults": defaults, "files": files, "written_for": "evpg", "task_from": "evpg"}


def upgraded_run(stored: Stored, manifest: Stored, today: Today) -> Stored:
    """Return a run's facts in today's format.

    An older recipe also stays as ``stored_recipe``, since runs may differ in a key that has gone. ``own_task`` lists
    the settings in which the run may differ from the study's task.

    :param manifest: the study's, as it is stored
    """
    facts = deepcopy(stored)
    arguments = facts["hyperparams"]
    _upgrade_restarts(arguments, today)
    if _is_older(stored, today):
        algorithm, defaults = today.recipes[facts["algo"]]
        record = stored.get("recipe")
        upgraded = upgraded_record(algorithm, record, stored["hyperparams"], defaults)
        # Without a record, a value that equals today's default is only a guess, and must not set runs apart.
        facts["recipe"] = {key: value for key, value in upgraded.items() if record or value != defaults[key]}
        facts["stored_recipe"] = record or {}
        _upgrade_recipe(facts["algo"], arguments, record, today)
    if manifest.get("format_version") == 1 and facts["algo"] not in today.recipes:
        shared = manifest["settings"]["hyperparams"]
        wrappers = [key for key in today.task_keys if key != "n_timesteps"]
        facts["own_task"] = [key for key in wrappers if arguments.get(key) != shared.get(key)]
    return facts


def _is_older(run: Stored, today: Today) -> bool:
    version = run["recipe"]["version"] if "recipe" in run else 0
    return run["algo"] in today.recipes and version < today.recipes[run["algo"]][1]["version"]


def _upgrade_restarts(arguments: Stored, today: Today) -> None:
    if "restarts" in arguments and today.canonicalize({"restarts": arguments["restarts"]})["restarts"] is None:
        arguments["restarts"] = False


def _upgrade_recipe(algo: str, arguments: Stored, record: Values | None, today: Today) -> list[str]:
    """Give the ``recipe`` argument today's keys, and return a sentence on any key that has gone."""
    if not arguments.get("recipe"):
        return []
    algorithm, defaults = today.recipes[algo]
    changes = today.canonicalize({"recipe": arguments["recipe"]})["recipe"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        arguments["recipe"] = upgraded_changes(algorithm, changes, record, defaults)
    return [str(warning.message) for warning in caught]


def manifest_to_write(stored: Stored, opened: Stored, wanted: Stored) -> Stored:
    """Return the stored manifest with only those changes that a command made to the opened one."""
    return _patched(stored, opened, wanted) if "stored_format" in wanted else wanted


def _patched(stored: Stored, opened: Stored, wanted: Stored) -> Stored:
    patched: Stored = {}
    for key, value in wanted.items():
        if key in opened and opened[key] == value:
            patched |= {key: stored[key]} if key in stored else {}
        elif all(isinstance(part, dict) for part in (stored.get(key, {}), opened.get(key), value)):
            patched[key] = _patched(stored.get(key, {}), opened[key], value)
        else:
            patched[key] = value
    return patched


def as_stored(manifest: Stored, value: Any) -> Any:
    """Return settings as this study would have stored them, so that they can be compared with those that it has."""
    version = manifest.get("stored_format") or manifest["format_version"]
    if version > 1 or isinstance(value, str | int | float | None):
        return value
    if isinstance(value, dict):
        return {key: as_stored(manifest, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_stored(manifest, item) for item in value]
    return value if hasattr(value, "tolist") and not isinstance(value, type) else type(value).__name__


def upgraded_checksums(
    facts: Stored, content: bytes, rows: "pd.DataFrame", found: Stored, every_update: bool
) -> Stored:
    """Return the checksums that a run's CSV file must have. If the run stored none, judge the file by its shape.

    :param found: the checksums of the file as it is
    :param every_update: whether the run wrote a row for each update
    """
    if "checksums" in facts:
        return found | facts["checksums"]
    if content.rstrip().rpartition(b"\n")[2].count(b",") < len(rows.columns) - 1:
        raise ValueError("its last row is cut short")
    # A mean has a fraction in some count, or else the place of a true row. A total comes last.
    places = rows[["update", "timesteps", "seconds"]].to_numpy()
    has_fraction = (rows[["update", "timesteps", "episodes", "probe"]] % 1 > 0).any(axis=None)
    has_total = len(rows) > 4 and np.allclose(places[-1], places[:-1].sum(axis=0), rtol=1e-3)
    if has_fraction or has_total or rows.duplicated(["update", "timesteps"]).any():
        raise ValueError("a row is no update of the run: was one of averages or totals added?")
    lacks_reward = (rows["episodes"] > 0) & ~np.isfinite(rows["reward"])
    lacks_variance = rows["ratio"].between(0, np.inf, inclusive="neither") & ~np.isfinite(rows["variance"])
    if (lacks_reward | lacks_variance).any():
        raise ValueError("a row lacks its reward or its variance")
    if every_update and np.diff(np.sort(rows["update"]), prepend=0).max() > 1:
        raise ValueError("some of its rows are missing")
    return found


def drop_older_probes(runs: Sequence[tuple[Stored, "pd.DataFrame"]]) -> None:
    """Blank the probes that ended a return at a time limit, if other runs of the row completed such returns."""
    older = [curves for facts, curves in runs if "probe_bootstraps" not in facts]
    for curves in older if len(older) < len(runs) else ():
        curves[["probe", "variance", "without_baseline", "ratio"]] = np.nan
