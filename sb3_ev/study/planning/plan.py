"""From a command and a folder to the runs of one task. Nothing is written here."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import cast

import cloudpickle
import gymnasium as gym

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.study import methods
from sb3_ev.study.methods import Variant, method_of
from sb3_ev.study.planning import peers
from sb3_ev.study.planning.pinned import PinnedDefaults, defaults_today, pinned_recipe
from sb3_ev.study.planning.settings import blamed_on, families_of, read_settings, variant_settings
from sb3_ev.study.running.run import Run, prepared
from sb3_ev.study.storage import text
from sb3_ev.study.storage.folder import (
    FORMAT_VERSION,
    TASK_KEYS,
    Manifest,
    Origins,
    RunFacts,
    StudyFolder,
    StudySettings,
    recipe_version,
)
from sb3_ev.zoo.config.settings import canonicalize


@dataclass(frozen=True)
class Command:
    """What ``compare`` asks of every task. ``measuring`` holds ``probes``, ``probe_episodes`` and ``goal``."""

    methods: list[Variant]
    conf_file: str | Path | None
    overrides: Settings
    measuring: StudySettings
    gym_packages: tuple[str, ...]
    device: str


@dataclass
class SharedSettings:
    """What the tasks of a study agree on, so that a method's name means one thing on all of them.

    :ivar runs: every finished run, whose recipe later ones follow
    """

    variants: dict[str, Variant] = field(default_factory=dict)
    pinned: PinnedDefaults = field(default_factory=PinnedDefaults)
    runs: list[RunFacts] = field(default_factory=list)

    @classmethod
    def among(cls, folders: Sequence[StudyFolder]) -> "SharedSettings":
        shared = cls()
        for folder in reversed(folders):
            if folder.exists() and (stored := folder.facts()):
                manifest, runs = folder.manifest(), _all_runs(stored)
                pinned = PinnedDefaults.stored(manifest, runs)
                shared.pinned = replace(pinned, defaults=shared.pinned.defaults | pinned.defaults)
                shared.runs = runs + shared.runs
                for name, definition in manifest.get("variants", {}).items():
                    if name in map(method_of, stored):
                        shared.variants[name] = Variant(name, **definition)
        return shared


def _all_runs(stored: dict[str, list[RunFacts]]) -> list[RunFacts]:
    return [facts for runs in stored.values() for facts in runs]


class TaskPlan:
    """A command, checked against what a task's folder holds.

    :ivar runs: one run for each method of the command, to be given its seeds
    :ivar manifest: what the folder's ``study.json`` is to hold
    """

    def __init__(self, env_id: str, folder: StudyFolder, command: Command, shared: SharedSettings) -> None:
        self.env_id, self.folder, self.command, self._shared = env_id, folder, command, shared
        self._stored = folder.facts()
        # Until a run has finished there is nothing to agree with, so a setting that made all fail can be mended.
        self._before = folder.manifest() if folder.exists() and self._stored else None
        self._version = self._before["format_version"] if self._before else FORMAT_VERSION
        pinned = PinnedDefaults.stored(self._before, _all_runs(self._stored)) if self._before else PinnedDefaults()
        self._pinned = PinnedDefaults(
            shared.pinned.defaults | pinned.defaults,
            pinned.files,
            pinned.written_for or shared.pinned.written_for,
            pinned.task_from or shared.pinned.task_from,
        )

        algos = {method.algo for method in command.methods} | {runs[0]["algo"] for runs in self._stored.values()}
        self._settings = read_settings(env_id, command.conf_file, command.overrides, algos, self._pinned)
        self._refuse_unused(families_of(algos))
        self.manifest = self._manifest()
        self._refuse_changes()
        folder.check_runs(self._stored, cast(Manifest, self._plain(self.manifest)))
        self.runs = [self._run(method) for method in command.methods]

    def _plain(self, settings: Mapping[str, object]) -> Settings:
        return text.plain(settings, by_type=self._version == 1)

    def _refuse_unused(self, running: list[str]) -> None:
        taken = {"max_updates", "device"}.union(*map(methods.family_arguments, running))
        for key in () if self._before else self.command.overrides:
            if key not in taken and not self._settings.reach[key] & set(running):
                raise ValueError(
                    f"{key} means nothing to {' or '.join(ALGORITHMS[family].__name__ for family in running)}, and "
                    "the study has no episodic method to take it. Remove it, or add a method such as evv."
                )

    def _manifest(self) -> Manifest:
        spec = gym.spec(self.env_id)
        self._wanted: StudySettings = {
            "env": self.env_id,
            "registered": {"max_episode_steps": spec.max_episode_steps, "kwargs": spec.kwargs},
            "hyperparams": self._settings.shared,
            **self.command.measuring,
        }
        manifest: Manifest = {"format_version": FORMAT_VERSION, "settings": self._wanted}
        manifest |= self._before or {}
        for method in self.command.methods:
            if method.name != method.method:
                manifest["variants"] = {
                    **manifest.get("variants", {}),
                    method.name: {"method": method.method, "hyperparams": method.hyperparams},
                }
            if method.algo not in ALGORITHMS and method.name not in self._stored:
                is_tuned = not method.method.endswith("-defaults")
                tuning = peers.zoo_entry(method.algo, self.env_id)[0] if is_tuned else "defaults"
                manifest["tuning"] = manifest.get("tuning", {}) | {method.name: tuning}
        if self._version > 1:
            manifest["origins"] = cast(Origins, asdict(self._pinned))
        # Format 1 stores only what its release did not have.
        elif later := [family for family in self._pinned.defaults if family != methods.lead_family()]:
            manifest["origins"] = {
                "defaults": {family: self._pinned.defaults[family] for family in later},
                "files": {name: entry for name, entry in self._pinned.files.items() if name in later},
            }
        return manifest

    def _refuse_changes(self) -> None:
        found = []
        if self._before:
            stored = self._before["settings"].copy()
            stored["hyperparams"] = _completed(stored["hyperparams"], methods.lead_family())
            stored["hyperparams"].pop("criterion")
            found += text.differences(self._plain(stored), self._plain(self._wanted))
        for method in self.command.methods:
            if earlier := self._shared.variants.get(method.name):
                old, new = (
                    text.plain({"method": v.method, **canonicalize(dict(v.hyperparams)), "device": None})
                    for v in (earlier, method)
                )
                found += [f"{method.name}'s {difference}" for difference in text.differences(old, new)]
        known = {name: Variant(name, name) for name in methods.ours()} | self._shared.variants
        known |= {method.name: method for method in self.command.methods}
        for row, runs in self._stored.items():
            variant = known.get(method_of(row))
            if not found and variant and variant.algo in ALGORITHMS:
                wanted = self._plain(variant_settings(variant, self.env_id, self._settings))
                ran_with = _completed(runs[0]["hyperparams"], variant.algo)
                ran_with |= ALGORITHMS[variant.algo]._description.resolved(ran_with)
                changes = text.differences(self._plain(ran_with), wanted)
                found += [f"{row}'s {difference}" for difference in changes]
        if found:
            raise ValueError(
                f"{self.folder.path} holds a study with other settings: {'; '.join(found)}. "
                "Repeat its settings to extend it, or choose another folder."
            )

    def _run(self, method: Variant) -> Run:
        row, hyperparams, recipe = method.name, variant_settings(method, self.env_id, self._settings), None
        if method.algo in ALGORITHMS:
            row = self._row(method)
            recipe = pinned_recipe(method.algo, hyperparams, self._stored.get(row, []), self._shared.runs)
        elif method.name in self._stored:
            # Zoo's files change too. JSON has no tuples, so today's value stands wherever it is the same.
            today, stored = self._plain(hyperparams), self._stored[method.name][0]["hyperparams"]
            hyperparams = {
                key: hyperparams[key] if key in today and today[key] == value else value
                for key, value in stored.items()
            }
        env_spec, command = cloudpickle.dumps(gym.spec(self.env_id)), self.command
        devices = (canonicalize(dict(method.hyperparams)).get("device"), command.device, self._settings.device)
        device = next((each for each in devices if each and each != "auto"), "auto")
        return Run(
            *(self.env_id, row, 0, method.algo, hyperparams, recipe, env_spec, command.gym_packages, device),
            separate_envs=self._version > 1,
            probes=command.measuring["probes"],
            probe_episodes=command.measuring["probe_episodes"],
            goal=command.measuring["goal"],
        )

    def _row(self, method: Variant) -> str:
        """Where a method's new runs go: beside those of today's recipe, and never beside any others."""
        today = ALGORITHMS[method.algo]._recipe_class.version
        for row, runs in self._stored.items():
            if method_of(row) == method.name and recipe_version(runs[0]) == today:
                return row
        earlier = [*_all_runs(self._stored), *self._shared.runs]
        is_taken = any(facts["method"] == method.name and recipe_version(facts) != today for facts in earlier)
        return methods.row_name(method.name, today) if is_taken else method.name

    def notes(self) -> Iterator[str]:
        """Whatever the methods do otherwise than the command may suggest."""
        in_use = {key: run.hyperparams[key] for run in self.runs for key in run.hyperparams if run.algo in ALGORITHMS}
        kept = [
            f"{key}={value!r}"
            for key, value in self._pinned.outdated.items()
            if key in in_use and in_use[key] == value and key not in self.command.overrides
        ]
        if kept:
            yield f"The study goes on with the settings that it was made with: {', '.join(kept)}."
        if self._version == 1 and any(run.hyperparams.get("n_envs", 1) > 1 for run in self.runs):
            yield (
                "This study of format 1 goes on with its seeding, in which neighbouring seeds share environments. "
                "For independent runs, start a new folder."
            )
        passed_over: dict[str, list[str]] = {}
        for method, run in zip(self.command.methods, self.runs, strict=True):
            yield from _recipe_notes(method, run)
            if keys := [key for key in self._settings.reach if not self._reaches(key, run.algo)]:
                passed_over.setdefault(", ".join(keys), []).append(method.name)
            if run.algo not in ALGORITHMS and not method.method.endswith("-defaults"):
                tuned = peers.zoo_entry(run.algo, self.env_id)[1]
                if dropped := [key for key in TASK_KEYS if key in tuned and key not in run.hyperparams]:
                    yield f"{method.name} plays the study's {self.env_id}, without Zoo's {', '.join(dropped)}."
        for keys_text, names in passed_over.items():
            yield f"Not applied to {', '.join(names)}: {keys_text}. A variant gives a method settings of its own."

    def _reaches(self, key: str, algo: str) -> bool:
        if algo in ALGORITHMS:
            return key == "max_updates" or methods.family(algo) in self._settings.reach[key]
        return key in (*TASK_KEYS, "policy", "normalize", "max_updates")

    def try_out(self, run: Run, device: str) -> None:
        """Build a run's environment and model, so that a bad task or setting fails before anything is written."""
        with blamed_on(f"{run.method} cannot run on {self.env_id}"), prepared(replace(run, device=device)):
            pass


def _recipe_notes(method: Variant, run: Run) -> Iterator[str]:
    if run.method != method.name:
        yield f"{method.name} has runs of another recipe than today's. They stay, and new runs go in {run.method}."
    if run.recipe:
        today = ALGORITHMS[run.algo]._recipe_class.with_changes(run.hyperparams.get("recipe")).record()
        if kept := [f"{key}={value!r}" for key, value in run.recipe.items() if value != today[key]]:
            yield f"{method.name} goes on with the recipe that the study was made with: {', '.join(kept)}."


def _completed(hyperparams: Settings, algo: str) -> Settings:
    """Stored hyperparameters in today's spelling, with the arguments that were added since."""
    defaults = defaults_today(methods.family(algo))
    return {key: defaults[key] for key in methods.arguments(algo) if key in defaults} | canonicalize(hyperparams)
