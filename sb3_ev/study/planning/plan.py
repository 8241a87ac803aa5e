"""This module turns a command and a folder into the runs of one task. It writes nothing."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import chain
from pathlib import Path

import cloudpickle
import gymnasium as gym

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.migrations.studies import FORMAT_VERSION, as_stored
from sb3_ev.study import methods
from sb3_ev.study.methods import LEAD, Variant, method_of
from sb3_ev.study.planning.settings import Origins, TaskSettings, blamed_on, defaults_today, families_of, zoo_entry
from sb3_ev.study.running.run import Run, held_out_returns, prepared
from sb3_ev.study.storage import text
from sb3_ev.study.storage.folder import TASK_KEYS, Manifest, RunFacts, StudyFolder, recipe_version
from sb3_ev.support import checks
from sb3_ev.zoo.config.settings import canonicalize

_DEFAULT_EPISODES = 50


@dataclass(frozen=True)
class Command:
    """A command asks this of every task. ``measuring`` holds ``probes``, ``probe_episodes`` and ``goal``."""

    methods: list[Variant]
    conf_file: str | Path | None
    overrides: Settings
    measuring: Settings
    eval_episodes: int | None
    rules: dict[str, object]
    gym_packages: tuple[str, ...]
    device: str


class SharedSettings:
    """The tasks of a study agree on these, so that a method's name means one thing on all of them."""

    def __init__(self, folders: Sequence[StudyFolder]) -> None:
        self.variants: dict[str, Variant] = {}
        self.origins = Origins()
        self.runs: list[RunFacts] = []
        for folder in reversed(folders):
            runs = list(chain(*folder.facts().values())) if folder.exists() else []
            if runs:
                manifest = folder.manifest()
                origins = Origins.stored(manifest, runs)
                self.origins = replace(origins, defaults=self.origins.defaults | origins.defaults)
                self.runs += runs
                finished = {method_of(facts["method"]) for facts in runs} & manifest["variants"].keys()
                self.variants |= {name: Variant(name, **manifest["variants"][name]) for name in finished}


class TaskPlan:
    """A plan is a command that has been checked against what a task's folder holds.

    :ivar runs: one run for each method of the command, to be given its seeds
    :ivar manifest: what the folder's ``study.json`` is to hold
    """

    def __init__(self, env_id: str, folder: StudyFolder, command: Command, shared: SharedSettings) -> None:
        self.env_id = env_id
        self.folder = folder
        self._command = command
        self._shared = shared
        self._stored = folder.facts()
        self._finished = list(chain(*self._stored.values()))
        # Until a run has finished there is nothing to agree with, so a setting that made all fail can be mended.
        before = folder.manifest() if folder.exists() and self._stored else {}
        own = Origins.stored(before, self._finished) if before else Origins()
        self._origins = Origins(
            shared.origins.defaults | own.defaults,
            own.files,
            own.written_for or shared.origins.written_for,
            own.task_from or shared.origins.task_from,
        )
        algos = {method.algo for method in command.methods} | {facts["algo"] for facts in self._finished}
        self._settings = TaskSettings(env_id, command.conf_file, command.overrides, algos, self._origins)
        spec = gym.spec(env_id)
        registered = {"max_episode_steps": spec.max_episode_steps, "kwargs": spec.kwargs}
        wanted = {"env": env_id, "registered": registered, "hyperparams": self._settings.shared, **command.measuring}
        self.manifest = self._manifest(before, wanted)
        if before:
            self._refuse_changed_task(before, wanted)
        else:
            self._refuse_unused(families_of(algos))
        self._refuse_changed_methods()
        folder.check_runs(self._stored, self._plain(self.manifest))
        self.runs = [self._run(method) for method in command.methods]
        self._play_rules()

    def _plain(self, settings: Settings) -> Settings:
        return text.plain(as_stored(self.manifest, settings))

    def _manifest(self, before: Manifest, wanted: Settings) -> Manifest:
        episodes = self._command.eval_episodes
        episodes = _DEFAULT_EPISODES if episodes is None else checks.count("eval_episodes", episodes, least=0)
        new = {"format_version": FORMAT_VERSION, "settings": wanted, "evaluation": {"episodes": episodes, "rules": {}}}
        manifest: Manifest = new | before | {"origins": asdict(self._origins)}
        finished = set(map(method_of, self._stored))
        for method in self._command.methods:
            # A variant with a finished run keeps the words that it was stored in.
            if method.name != method.method and method.name not in finished & manifest.get("variants", {}).keys():
                definition = {"method": method.method, "hyperparams": method.hyperparams}
                manifest["variants"] = manifest.get("variants", {}) | {method.name: definition}
            if method.algo not in ALGORITHMS and method.name not in finished:
                manifest["tuning"] = manifest.get("tuning", {}) | {method.name: zoo_entry(method, self.env_id)[0]}
        return manifest

    def _refuse_unused(self, running: list[str]) -> None:
        taken = {"max_updates", "device"}.union(*map(methods.family_arguments, running))
        for key in self._command.overrides:
            if key not in taken and not self._settings.reach[key] & set(running):
                raise ValueError(
                    f"{key} means nothing to {' or '.join(ALGORITHMS[family].__name__ for family in running)}, and "
                    "the study has no episodic method to take it. Remove it, or add a method such as evv."
                )

    def _refuse(self, owner: str, stored: Settings, wanted: Settings) -> None:
        found = [f"{owner}{difference}" for difference in text.differences(self._plain(stored), self._plain(wanted))]
        if found:
            raise ValueError(
                f"{self.folder.path} holds a study with other settings: {'; '.join(found)}. "
                "Repeat its settings to extend it, or choose another folder."
            )

    def _refuse_changed_task(self, before: Manifest, wanted: Settings) -> None:
        hyperparams = _completed(before["settings"]["hyperparams"], LEAD)
        del hyperparams["criterion"]
        stored = before["settings"] | {"hyperparams": hyperparams}
        if self._command.eval_episodes is not None:
            stored["eval_episodes"] = before["evaluation"]["episodes"]
            wanted = wanted | {"eval_episodes": self._command.eval_episodes}
        self._refuse("", stored, wanted)

    def _refuse_changed_methods(self) -> None:
        known = {name: Variant(name, name) for name in methods.ours()} | self._shared.variants
        for method in self._command.methods:
            self._refuse(f"{method.name}'s ", _definition(known.get(method.name, method)), _definition(method))
            known[method.name] = method
        for row, runs in self._stored.items():
            variant = known.get(method_of(row))
            if variant and variant.algo in ALGORITHMS:
                ran_with = _completed(runs[0]["hyperparams"], variant.algo)
                ran_with |= ALGORITHMS[variant.algo]._description.resolved(ran_with)
                self._refuse(f"{row}'s ", ran_with, self._settings.of(variant))

    def _run(self, method: Variant) -> Run:
        hyperparams = self._settings.of(method)
        if method.algo not in ALGORITHMS and method.name in self._stored:
            # Zoo's files change too. JSON has no tuples, so today's value stands wherever it is the same.
            today = self._plain(hyperparams)
            stored = self._stored[method.name][0]["hyperparams"]
            hyperparams = stored | {
                key: hyperparams[key] for key in stored if key in today and today[key] == stored[key]
            }
        devices = (canonicalize(dict(method.hyperparams)).get("device"), self._command.device, self._settings.device)
        is_ours = method.algo in ALGORITHMS
        return Run(
            env=self.env_id,
            method=self._row(method, hyperparams.get("recipe")) if is_ours else method.name,
            algo=method.algo,
            hyperparams=hyperparams,
            recipe_version=ALGORITHMS[method.algo]._recipe_class.version if is_ours else None,
            env_spec=cloudpickle.dumps(gym.spec(self.env_id)),
            gym_packages=self._command.gym_packages,
            device=next((each for each in devices if each and each != "auto"), "auto"),
            overlapping_seeds=self.manifest.get("overlapping_seeds", False),
            eval_episodes=self.manifest["evaluation"]["episodes"],
            **self._command.measuring,
        )

    def _row(self, method: Variant, changes: Settings | None) -> str:
        """Return the row of a method's new runs, which go beside those of today's recipe and never beside others."""
        recipe = ALGORITHMS[method.algo]._recipe_class.with_changes(changes)
        earlier = [
            facts for facts in (*self._finished, *self._shared.runs) if method_of(facts["method"]) == method.name
        ]
        alike = [facts for facts in earlier if recipe_version(facts) == recipe.version]
        for facts in alike:
            if facts["hyperparams"].get("recipe") == changes:
                self._refuse(f"in {method.name}'s recipe, ", facts["recipe"], recipe.record())
        if alike and alike[0] in self._finished:
            return alike[0]["method"]
        is_taken = any(facts["method"] == method.name and facts not in alike for facts in earlier)
        return methods.row_name(method.name, recipe.version) if is_taken else method.name

    def _play_rules(self) -> None:
        run = replace(self.runs[0], device="cpu")
        if self._command.rules and not run.eval_episodes:
            raise ValueError(
                f"The runs in {self.folder.path} are judged on no held-out scenarios, so a rule cannot be set against "
                "them. Start a study in a new --out folder, with --eval-episodes above 0."
            )
        for name, function in self._command.rules.items():
            with blamed_on(f"The rule {name} cannot run on {self.env_id}"), prepared(run) as (_, _, make_envs):
                self.manifest["evaluation"]["rules"][name] = held_out_returns(run, "It", function, make_envs)

    def notes(self) -> Iterator[str]:
        """Yield a sentence on whatever the methods do otherwise than the command may suggest."""
        yield from self.manifest.get("notes", ())
        in_use = {key: run.hyperparams[key] for run in self.runs for key in run.hyperparams if run.algo in ALGORITHMS}
        kept = [
            f"{key}={value!r}"
            for key, value in self._origins.outdated.items()
            if key in in_use and in_use[key] == value and key not in self._command.overrides
        ]
        if kept:
            yield f"The study goes on with the settings that it was made with: {', '.join(kept)}."
        passed_over: dict[str, list[str]] = {}
        for method, run in zip(self._command.methods, self.runs, strict=True):
            if run.overlapping_seeds and run.hyperparams.get("n_envs", 1) > 1:
                yield "In this study neighbouring seeds share environments. For independent runs, start a new folder."
            if run.method != method.name:
                yield f"{method.name} has runs of another recipe. They stay, and new runs go in {run.method}."
            tuned = {} if run.algo in ALGORITHMS else zoo_entry(method, self.env_id)[1]
            dropped = [key for key in TASK_KEYS if key in tuned and key not in run.hyperparams]
            if dropped:
                yield f"{method.name} plays the study's {self.env_id}, without Zoo's {', '.join(dropped)}."
            keys = [key for key in self._settings.reach if not self._reaches(key, run.algo)]
            if keys:
                passed_over.setdefault(", ".join(keys), []).append(method.name)
        for listed, names in passed_over.items():
            yield f"Not applied to {', '.join(names)}: {listed}. A variant gives a method settings of its own."

    def _reaches(self, key: str, algo: str) -> bool:
        if algo in ALGORITHMS:
            return key == "max_updates" or methods.family(algo) in self._settings.reach[key]
        return key in (*TASK_KEYS, "policy", "normalize", "max_updates")


def _definition(variant: Variant) -> Settings:
    return {"method": variant.method, **canonicalize(dict(variant.hyperparams)), "device": None}


def _completed(hyperparams: Settings, algo: str) -> Settings:
    """Return stored hyperparameters in today's spelling, with the arguments that were added since."""
    defaults = defaults_today(methods.family(algo))
    return {key: defaults[key] for key in methods.arguments(algo) if key in defaults} | canonicalize(hyperparams)
