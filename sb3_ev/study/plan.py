"""From a command and a folder to the runs of one task. Nothing is written here."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym

from sb3_ev.study import peers, text
from sb3_ev.study.folder import FORMAT_VERSION, StudyFolder
from sb3_ev.study.methods import TASK_KEYS, Settings, blamed_on, read_settings, variant_settings
from sb3_ev.study.names import EPISODIC, OURS, Variant
from sb3_ev.study.origins import Origins, arguments, defaults_today
from sb3_ev.study.run import Run, prepared
from sb3_ev.zoo import config
from sb3_ev.zoo.manager import ALGORITHMS


@dataclass(frozen=True)
class Command:
    """What ``compare`` asks of every task. ``measuring`` holds ``probes``, ``probe_episodes`` and ``goal``."""

    methods: list[Variant]
    conf_file: str | Path | None
    overrides: dict[str, Any]
    measuring: dict[str, Any]
    gym_packages: tuple[str, ...]
    device: str


@dataclass
class Precedent:
    """What the tasks of a study agree on, so that a method's name means one thing on all of them."""

    variants: dict[str, Variant] = field(default_factory=dict)
    origins: Origins = field(default_factory=Origins)

    @classmethod
    def among(cls, folders: Sequence[StudyFolder]) -> "Precedent":
        precedent = cls()
        for folder in reversed(folders):
            if folder.exists() and (stored := folder.facts()):
                manifest = folder.manifest()
                origins = _stored_origins(manifest, stored)
                precedent.origins = replace(origins, defaults=precedent.origins.defaults | origins.defaults)
                for name, definition in manifest.get("variants", {}).items():
                    if name in stored:
                        precedent.variants[name] = Variant(name, **definition)
        return precedent


def _stored_origins(manifest: dict[str, Any], stored: dict[str, list[dict[str, Any]]]) -> Origins:
    origins = Origins(**deepcopy(manifest.get("origins", {})))
    if manifest["format_version"] == 1:
        release = Origins.of_format_1(manifest["settings"]["env"])
        origins = replace(release, defaults=origins.defaults | release.defaults, files=origins.files | release.files)
    if origins.task_from != "evac" and not any(runs[0]["algo"] == "evac" for runs in stored.values()):
        origins.defaults.pop("evac", None)
        origins.files.pop("evac", None)
    return origins


class TaskPlan:
    """A command, checked against what a task's folder holds.

    :ivar runs: one run for each method of the command, to be given its seeds
    :ivar manifest: what the folder's ``study.json`` is to hold
    """

    def __init__(self, env_id: str, folder: StudyFolder, command: Command, precedent: Precedent) -> None:
        self.env_id, self.folder, self.command = env_id, folder, command
        self._stored = folder.facts()
        # Until a run has finished there is nothing to agree with, so a setting that made all fail can be mended.
        self._before = folder.manifest() if folder.exists() and self._stored else None
        self._version = self._before["format_version"] if self._before else FORMAT_VERSION
        self._origins = _stored_origins(self._before, self._stored) if self._before else Origins()
        self._origins.defaults = precedent.origins.defaults | self._origins.defaults
        self._origins.written_for = self._origins.written_for or precedent.origins.written_for
        self._origins.task_from = self._origins.task_from or precedent.origins.task_from
        self._variants = precedent.variants

        algos = {method.algo for method in command.methods} | {runs[0]["algo"] for runs in self._stored.values()}
        self._settings: Settings = read_settings(env_id, command.conf_file, command.overrides, algos, self._origins)
        self._refuse_unused(algos)
        self.manifest = self._manifest()
        self._refuse_changes()
        folder.check_runs(self._stored, self._plain(self.manifest))
        self.runs = [self._run(method) for method in command.methods]

    def _plain(self, settings: dict[str, Any]) -> dict[str, Any]:
        return text.plain(settings, by_type=self._version == 1)

    def _refuse_unused(self, algos: set[str]) -> None:
        if "evac" in algos and not algos & set(EPISODIC) and not self._before:
            unused = [key for key in self.command.overrides if "evac" not in self._settings.reach[key]]
            if unused := [key for key in unused if key not in arguments("evac") and key != "max_updates"]:
                raise ValueError(
                    f"{unused[0]} means nothing to EVAC, and the study has no episodic method to take it. "
                    "Remove it, or add a method such as evv."
                )

    def _manifest(self) -> dict[str, Any]:
        spec = gym.spec(self.env_id)
        self._wanted = {
            "env": self.env_id,
            "registered": {"max_episode_steps": spec.max_episode_steps, "kwargs": spec.kwargs},
            "hyperparams": self._settings.shared,
            **self.command.measuring,
        }
        manifest = dict(self._before or {"format_version": FORMAT_VERSION, "settings": self._wanted})
        variants, tuning = {}, {}
        for method in self.command.methods:
            if method.name != method.method:
                variants[method.name] = {"method": method.method, "hyperparams": method.hyperparams}
            if method.method not in OURS and method.name not in self._stored:
                is_tuned = not method.method.endswith("-defaults")
                tuning[method.name] = peers.zoo_entry(method.algo, self.env_id)[0] if is_tuned else "defaults"
        for key, added in (("variants", variants), ("tuning", tuning)):
            if added:
                manifest[key] = manifest.get(key, {}) | added
        if self._version > 1:
            manifest["origins"] = asdict(self._origins)
        elif "evac" in self._origins.defaults:
            files = {name: entry for name, entry in self._origins.files.items() if name == "evac"}
            manifest["origins"] = {"defaults": {"evac": self._origins.defaults["evac"]}, "files": files}
        return manifest

    def _refuse_changes(self) -> None:
        found = []
        if self._before:
            stored = self._before["settings"] | {"hyperparams": _completed(self._before["settings"], "evpg")}
            stored["hyperparams"].pop("criterion")
            found += text.differences(self._plain(stored), self._plain(self._wanted))
        for method in self.command.methods:
            if earlier := self._variants.get(method.name):
                old, new = (
                    text.plain({"method": v.method, **config.tidy(dict(v.hyperparams))}) for v in (earlier, method)
                )
                found += [f"{method.name}'s {difference}" for difference in text.differences(old, new)]
        known = {name: Variant(name, name) for name in OURS} | self._variants
        known |= {method.name: method for method in self.command.methods}
        for name, runs in self._stored.items():
            if not found and name in known and known[name].method in OURS:
                wanted = self._plain(variant_settings(known[name], self.env_id, self._settings))
                changes = text.differences(self._plain(_completed(runs[0], known[name].algo)), wanted)
                found += [f"{name}'s {difference}" for difference in changes]
        if found:
            raise ValueError(
                f"{self.folder.path} holds a study with other settings: {'; '.join(found)}. "
                "Repeat its settings to extend it, or choose another folder."
            )

    def _run(self, method: Variant) -> Run:
        hyperparams = variant_settings(method, self.env_id, self._settings)
        if method.method not in OURS and method.name in self._stored:
            # Zoo's files change too. JSON has no tuples, so today's value stands wherever it is the same.
            today, stored = self._plain(hyperparams), self._stored[method.name][0]["hyperparams"]
            hyperparams = {
                key: hyperparams[key] if key in today and today[key] == value else value
                for key, value in stored.items()
            }
        env_spec, command = cloudpickle.dumps(gym.spec(self.env_id)), self.command
        return Run(
            *(self.env_id, method.name, 0, method.algo, hyperparams, env_spec, command.gym_packages, command.device),
            separate_envs=self._version > 1,
            **command.measuring,
        )

    def notes(self) -> Iterator[str]:
        """Whatever the methods do otherwise than the command may suggest."""
        in_use = {key: run.hyperparams[key] for run in self.runs for key in run.hyperparams if run.algo in ALGORITHMS}
        kept = [
            f"{key}={value!r}"
            for key, value in self._origins.outdated.items()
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
            if keys := [key for key in self._settings.reach if not self._reaches(key, method, run)]:
                passed_over.setdefault(", ".join(keys), []).append(method.name)
            if method.method not in OURS and not method.method.endswith("-defaults"):
                tuned = peers.zoo_entry(run.algo, self.env_id)[1]
                if dropped := [key for key in TASK_KEYS if key in tuned and key not in run.hyperparams]:
                    yield f"{method.name} plays the study's {self.env_id}, without Zoo's {', '.join(dropped)}."
        for keys_text, methods in passed_over.items():
            yield f"Not applied to {', '.join(methods)}: {keys_text}. A variant gives a method settings of its own."

    def _reaches(self, key: str, method: Variant, run: Run) -> bool:
        if method.method in OURS:
            return key == "max_updates" or ("evac" if run.algo == "evac" else "evpg") in self._settings.reach[key]
        return key in (*TASK_KEYS, "policy", "normalize", "max_updates")

    def try_out(self, run: Run, device: str) -> None:
        """Build a run's environment and model, so that a bad task or setting fails before anything is written."""
        with blamed_on(f"{run.method} cannot run on {self.env_id}"), prepared(replace(run, device=device)):
            pass


def _completed(stored: dict[str, Any], algo: str) -> dict[str, Any]:
    """Stored hyperparameters in today's spelling, with the arguments that were added since."""
    return defaults_today(algo) | config.tidy(stored["hyperparams"])
