"""What this package adds to a study's command: the constructors' defaults, the packaged entries and the recipes.

All change between releases. A study keeps them as it first met them, and reads every later command against those.
"""

import json
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.study import methods
from sb3_ev.study.storage import text
from sb3_ev.study.storage.folder import Manifest, RunFacts, recipe_version
from sb3_ev.zoo.config import files
from sb3_ev.zoo.config.settings import canonicalize


def defaults_today(family: str) -> Settings:
    return {name: default for name, default in methods.family_arguments(family).items() if text.is_text(default)}


@dataclass
class PinnedDefaults:
    """What one task's settings were made from.

    :ivar defaults: by family
    :ivar files: this task's entry in each packaged file that the study has read
    :ivar written_for: a family in whose sense the study's settings mean ``ent_coef`` and ``target_kl``
    :ivar task_from: the family whose packaged entry gives the task and the budget if the command names no file
    """

    defaults: dict[str, Settings] = field(default_factory=dict)
    files: dict[str, Settings] = field(default_factory=dict)
    written_for: str | None = None
    task_from: str | None = None

    def __post_init__(self) -> None:
        #: The stored values that stood in for other ones of today.
        self.outdated: Settings = {}

    @classmethod
    def stored(cls, manifest: Manifest, runs: Sequence[RunFacts]) -> "PinnedDefaults":
        """A family that has no finished run, and did not give the task, is not held to anything."""
        pinned = cls(**deepcopy(manifest.get("origins", {})))
        if manifest["format_version"] == 1:
            old = cls.of_format_1(manifest["settings"]["env"])
            pinned = replace(old, defaults=pinned.defaults | old.defaults, files=pinned.files | old.files)
        in_use = {methods.family(facts["algo"]) for facts in runs if facts["algo"] in ALGORITHMS}
        for family in ALGORITHMS.keys() - in_use - {methods.lead_family(), pinned.task_from}:
            if pinned.defaults.pop(family, None) is not None:
                pinned.files.pop(family, None)
        return pinned

    @classmethod
    def of_format_1(cls, env_id: str) -> "PinnedDefaults":
        """Format 1 stored none, and only one release wrote it, which had one family."""
        release = json.loads(Path(__file__).with_name("format_1.json").read_bytes())
        entries = {name: file.get(env_id, file.get("default")) for name, file in release["files"].items()}
        (family,) = release["defaults"]
        return cls(release["defaults"], {name: entry for name, entry in entries.items() if entry}, family, family)

    def defaults_of(self, family: str) -> Settings:
        """An argument that came after the study takes today's default, which is how things were without it."""
        today = defaults_today(family)
        return today | self._recall(self.defaults, family, today)

    def entry(self, conf_file: str | Path, env_id: str) -> Settings:
        today, path = canonicalize(files.read_entry(conf_file, env_id)), Path(files.locate(conf_file))
        if files.PACKAGED not in path.parents:
            return today
        name = path.relative_to(files.PACKAGED).with_suffix("").as_posix()
        return canonicalize(self._recall(self.files, name, today))

    def own_entry(self, family: str, env_id: str) -> Settings:
        return canonicalize(self._recall(self.files, family, canonicalize(files.own_entry(family, env_id))))

    def _recall(self, stored: dict[str, Settings], name: str, today: Settings) -> Settings:
        then = stored.setdefault(name, today)
        self.outdated |= {key: value for key, value in then.items() if text.plain(today.get(key)) != text.plain(value)}
        return dict(then)


def pinned_recipe(
    algo: str, hyperparams: Settings, own: Sequence[RunFacts], study: Sequence[RunFacts]
) -> dict[str, float]:
    """The record for a method's new runs: today's version, with the values that the study has run that version with.

    :param own: the runs in the row that the new ones will join
    :param study: all finished runs, on any task
    """
    recipe = ALGORITHMS[algo]._recipe_class
    kin = [
        facts
        for facts in study
        if facts["algo"] in ALGORITHMS
        and methods.family(facts["algo"]) == methods.family(algo)
        and recipe_version(facts) == recipe.version
    ]
    values: dict[str, float] = {}
    if any("recipe" not in facts for facts in kin):
        values, kin = recipe.unrecorded(hyperparams), []
    for facts in reversed([*own, *kin]):
        changed = facts["hyperparams"].get("recipe") or {}
        values |= {key: value for key, value in facts.get("recipe", {}).items() if key not in changed}
    return recipe.with_changes(recipe.changes_in(values) | (hyperparams.get("recipe") or {})).record()
