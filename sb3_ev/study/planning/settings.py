"""This module gives each method of a study its settings. All play the same task, and each takes what it can mean."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import rl_zoo3
import yaml

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.study import methods
from sb3_ev.study.methods import LEAD, Variant, is_episodic
from sb3_ev.study.storage import text
from sb3_ev.study.storage.folder import TASK_KEYS, Manifest, RunFacts
from sb3_ev.support import checks
from sb3_ev.zoo.config import auto_policy, files
from sb3_ev.zoo.config.settings import ZOO_KEYS, canonicalize, check_entry, check_names, check_schedules, overlaid

#: Whole episodes and batches of steps measure these differently: ent_coef weighs a sum in one and a mean in the other.
_TWO_MEANINGS = ("ent_coef", "target_kl")
#: Zoo reads ``lin_1e-3`` in these settings of a peer.
_PEER_SCHEDULES = ("learning_rate", "clip_range", "clip_range_vf", "delta_std")
_VERSION = re.compile(r"-v(\d+)$")


def defaults_today(family: str) -> Settings:
    return {name: default for name, default in methods.family_arguments(family).items() if text.is_text(default)}


@dataclass
class Origins:
    """A task's settings are made from these. They change between releases, so a study keeps them as it first met them.

    :ivar defaults: the constructors' defaults, by family
    :ivar files: this task's entry in each packaged file that the study has read
    :ivar written_for: the family for which ``ent_coef`` and ``target_kl`` were given
    :ivar task_from: the family whose packaged entry gives the task and the budget if the command names no file
    """

    defaults: dict[str, Settings] = field(default_factory=dict)
    files: dict[str, Settings] = field(default_factory=dict)
    written_for: str | None = None
    task_from: str | None = None

    def __post_init__(self) -> None:
        #: These stored values stood in for other ones of today.
        self.outdated: Settings = {}

    @classmethod
    def stored(cls, manifest: Manifest, runs: Sequence[RunFacts]) -> "Origins":
        """Return a study's origins. A family that has no finished run, and did not give the task, is held to none."""
        origins = cls(**deepcopy(manifest["origins"]))
        in_use = families_of({facts["algo"] for facts in runs})
        for family in origins.defaults.keys() - {*in_use, LEAD, origins.task_from}:
            del origins.defaults[family]
            origins.files.pop(family, None)
        return origins

    def defaults_of(self, family: str) -> Settings:
        """Return a family's defaults. An argument that came after the study takes today's."""
        today = defaults_today(family)
        return today | self._recall(self.defaults, family, today)

    def entry(self, conf_file: str | Path, env_id: str) -> Settings:
        today = canonicalize(files.read_entry(conf_file, env_id))
        path = Path(files.locate(conf_file))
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


def families_of(algos: Collection[str]) -> list[str]:
    """Return the families that run. Where only peers do, the lead family stands in."""
    return list(dict.fromkeys(methods.family(algo) for algo in ALGORITHMS if algo in algos)) or [LEAD]


@contextmanager
def blamed_on(subject: str) -> Iterator[None]:
    """Say which task or method an error is about. An environment can raise anything."""
    try:
        yield
    except Exception as error:
        kind = next((kind for kind in (ImportError, TypeError) if isinstance(error, kind)), ValueError)
        cause = str(error) if isinstance(error, kind) else f"{type(error).__name__}: {error}"
        raise kind(f"{subject}. {cause}") from error


class TaskSettings:
    """A task's settings are a file's entry and the overrides, dealt out to each algorithm on top of its defaults.

    :ivar shared: the lead family's settings, which hold the task too
    :ivar reach: for each setting that the user gave, the families that get it
    :ivar device: the one that the settings name. It is not stored, so it may change.
    """

    def __init__(
        self, env_id: str, conf_file: str | Path | None, overrides: Settings, algos: Collection[str], origins: Origins
    ) -> None:
        if "criterion" in overrides:
            raise ValueError(
                "In a study each method brings its criterion. Choose it with --methods: by name, as in evm, "
                "or in a variant, as in mine=evac criterion:evm."
            )
        self.env_id = env_id
        running = families_of(algos)
        origins.task_from = origins.task_from or running[0]
        # With no file named, each family has its own packaged entry, and only the overrides are for all.
        given = overlaid(origins.entry(conf_file, env_id) if conf_file else {}, canonicalize(overrides))
        given.pop("criterion", None)
        self.device: str | None = given.pop("device", None)
        self.reach = {key: _takers(key, value, running, origins) for key, value in given.items()}

        def dealt(family: str) -> Settings:
            return {key: value for key, value in given.items() if family in self.reach[key]}

        entry = overlaid({} if conf_file else _packaged_entry(env_id, origins.task_from, origins), dealt(LEAD))
        check_entry(entry, ALGORITHMS[LEAD])
        with blamed_on(f"{env_id} cannot be made"):
            self.shared = {"n_envs": 1} | origins.defaults_of(LEAD) | auto_policy.resolve(entry, env_id)
        del self.shared["criterion"]
        self._by_family = {LEAD: self.shared}
        for family in running:
            if family != LEAD:
                tuned = {} if conf_file else origins.own_entry(family, env_id)
                own = {key: value for key, value in dealt(family).items() if key not in TASK_KEYS}
                own = overlaid({"n_envs": 1} | origins.defaults_of(family) | self._on_task(tuned), own)
                self._by_family[family] = own | {"policy": self.shared["policy"]}

    def of(self, variant: Variant) -> Settings:
        """Return the checked hyperparameters of a method or a variant."""
        of_task = sorted(variant.hyperparams.keys() & {*TASK_KEYS, "max_updates"})
        if of_task:
            raise ValueError(
                f"The variant {variant.name} sets {of_task[0]}, but all methods play the same task for as long. "
                "Set it for the whole study, in --hyperparams."
            )
        hyperparams = overlaid(self._of_built_in(variant), canonicalize(dict(variant.hyperparams)))
        hyperparams.pop("device", None)
        if variant.algo in ALGORITHMS:
            check_entry(hyperparams, ALGORITHMS[variant.algo])
            hyperparams |= ALGORITHMS[variant.algo]._description.resolved(hyperparams)
        else:
            check_schedules(hyperparams, _PEER_SCHEDULES)
        for key, value in hyperparams.items():
            if key not in TASK_KEYS and not text.is_text(value):
                raise ValueError(
                    f"A study stores its settings as text, so {key} cannot hold Python objects. "
                    """Write them as in a YAML file: "lin_1e-3", "dict(activation_fn=nn.ReLU)"."""
                )
        return hyperparams

    def _of_built_in(self, variant: Variant) -> Settings:
        algo = variant.algo
        if self.shared["max_updates"] and not is_episodic(algo):
            raise ValueError(
                f"{variant.method} cannot share a budget counted in updates, since its batches are of another size. "
                "Give one in steps, in a new --out folder: --n-timesteps N --hyperparams max_updates:None."
            )
        if algo in ALGORITHMS:
            family = methods.family(algo)
            foreign = methods.family_arguments(family).keys() - methods.arguments(algo).keys()
            own = {key: value for key, value in self._by_family[family].items() if key not in foreign}
            return overlaid(own, variant.defining)
        tuned = zoo_entry(variant, self.env_id)[1]
        return canonicalize(self._on_task(tuned) | {"policy": self._peer_policy(algo, tuned.get("policy"))})

    def _on_task(self, tuned: Settings) -> Settings:
        """Return an algorithm's own entry, with the study's task in place of the entry's."""
        settings = {key: value for key, value in tuned.items() if key not in TASK_KEYS}
        if self.shared.get("normalize") and not settings.get("normalize"):
            settings["normalize"] = self.shared["normalize"]
        return settings | {key: self.shared[key] for key in TASK_KEYS if key in self.shared}

    def _peer_policy(self, algo: str, tuned: str | None) -> str:
        kind = next((kind for kind in ("Cnn", "MultiInput") if kind in str(self.shared["policy"])), "Mlp")
        if tuned and kind == "Mlp" and (tuned == "LinearPolicy" or not self.shared.get("env_wrapper")):
            return tuned
        return f"{kind}LstmPolicy" if algo == "ppo_lstm" else f"{kind}Policy"


def _packaged_entry(env_id: str, task_from: str, origins: Origins) -> Settings:
    tuned = origins.own_entry(LEAD, env_id)
    task = origins.own_entry(task_from, env_id)
    of_task = (*TASK_KEYS, "policy")
    return {key: tuned[key] for key in tuned if key not in of_task} | {key: task[key] for key in task if key in of_task}


def _takers(key: str, value: object, running: list[str], origins: Origins) -> set[str]:
    """Return the families that get one of the user's settings."""
    known = {family: {*methods.family_arguments(family), "policy", *ZOO_KEYS} for family in (*running, LEAD)}
    takers = {family for family in known if key in known[family]}
    if not takers:  # The family that it may be meant for names the mistake.
        meant = checks.nearest(key, set().union(*(known[family] for family in running)))
        check_names({key: None}, ALGORITHMS[max(running, key=lambda family: meant in known[family])])
        return {LEAD}
    if key == "recipe" and isinstance(value, dict):
        return _recipe_takers(value, running)
    if key in _TWO_MEANINGS and (value is not None or origins.written_for):
        if origins.written_for is None and len(set(map(is_episodic, running))) > 1:
            raise ValueError(
                f"{key} means one thing to EVPG and Reinforce and another to EVAC and EVQ, and this study has both "
                f"kinds. Take it out of --hyperparams or the file, and give it in variants, as in: mine=evv {key}:0.01."
            )
        origins.written_for = origins.written_for or running[0]
        return {family for family in takers if is_episodic(family) == is_episodic(origins.written_for)} or takers
    # A family that gained the argument after the study began goes on without it, if another one had it then.
    late = {family for family in takers & origins.defaults.keys() if key not in origins.defaults[family]}
    return takers if key in ("policy", "recipe", *ZOO_KEYS) else takers - late or takers


def _recipe_takers(changes: Settings, running: list[str]) -> set[str]:
    """Return the families whose recipes have all the keys, since the changes belong together."""
    keys = {
        family: ALGORITHMS[family]._recipe_class.with_changes(None).record().keys() - {"version"}
        for family in (*running, LEAD)
    }
    takers = {family for family in keys if changes.keys() <= keys[family]}
    if takers & set(running):
        return takers
    known = set().union(*(keys[family] for family in running))
    for key in changes:
        if key not in known:
            raise ValueError(f"No recipe in this study has a key {key!r}. {checks.suggestion(str(key), known)}")
    raise ValueError(
        f"No one algorithm's recipe has all of {', '.join(changes)}. Give each its own in a variant, "
        "as in: mine=METHOD 'recipe:dict(KEY=VALUE)'."
    )


@cache
def _zoo_entries(algo: str) -> dict[str, Settings]:
    path = Path(rl_zoo3.__file__).parent / "hyperparams" / f"{algo}.yml"
    return yaml.safe_load(path.read_bytes()) if path.is_file() else {}


def zoo_entry(peer: Variant, env_id: str) -> tuple[str | None, Settings]:
    """Return what a peer's label must say of its tuning, and Zoo's entry for the task or its latest other version."""
    if peer.method.endswith("-defaults"):
        return "defaults", {}
    entries = _zoo_entries(peer.algo)
    for name in (env_id, *files.fallbacks_for(env_id)[:-1]):
        if name in entries:
            return None, dict(entries[name])
    stem = _VERSION.sub("", env_id)
    versions = [int(number) for name in entries if _VERSION.sub("", name) == stem for number in _VERSION.findall(name)]
    if versions:
        return f"tuned for v{max(versions)}", dict(entries[f"{stem}-v{max(versions)}"])
    return "untuned", dict(entries.get("default", {}))
