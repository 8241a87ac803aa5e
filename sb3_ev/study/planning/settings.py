"""The settings of each method of a study. All play the same task, and each takes only what it can mean."""

import difflib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.study import methods
from sb3_ev.study.methods import Variant, is_episodic
from sb3_ev.study.planning import peers
from sb3_ev.study.planning.pinned import PinnedDefaults
from sb3_ev.study.storage import text
from sb3_ev.study.storage.folder import TASK_KEYS
from sb3_ev.support import checks
from sb3_ev.zoo.config import auto_policy
from sb3_ev.zoo.config.settings import ZOO_KEYS, canonicalize, check_entry, check_names, check_schedules, overlaid

#: What all families mean the same by. ent_coef, for one, is a sum over an episode and a mean over a batch of steps.
_SAME_MEANING = {"policy", "policy_kwargs", "gamma", *ZOO_KEYS}


@dataclass(frozen=True)
class TaskSettings:
    """One task's settings, with the defaults spelled out.

    :ivar by_family: those of the lead family, and of each other one that the study has
    :ivar reach: for each setting that the user gave, the families that get it
    :ivar device: the one that they name. It is not stored, so it may change.
    """

    by_family: dict[str, Settings]
    reach: dict[str, set[str]]
    device: str | None

    @property
    def shared(self) -> Settings:
        """The lead family's, which hold the task too."""
        return self.by_family[methods.lead_family()]


def families_of(algos: Collection[str]) -> list[str]:
    """The families that run. Where only peers do, the lead family stands in."""
    found = dict.fromkeys(methods.family(algo) for algo in ALGORITHMS if algo in algos)
    return list(found) or [methods.lead_family()]


def read_settings(
    env_id: str, conf_file: str | Path | None, overrides: Settings, algos: Collection[str], pinned: PinnedDefaults
) -> TaskSettings:
    """Deal the file's entry and the overrides out to the algorithms of a study."""
    if "criterion" in overrides:
        raise ValueError(
            "In a study each method brings its criterion. Choose it with --methods: by name, as in evm, "
            "or in a variant, as in mine=evac criterion:evm."
        )
    overrides, lead, running = canonicalize(overrides), methods.lead_family(), families_of(algos)
    pinned.task_from = pinned.task_from or (lead if lead in running else running[0])
    # With no file named, each family has its own packaged entry, and only the overrides are for all.
    given = overlaid(pinned.entry(conf_file, env_id), overrides) if conf_file else overrides
    given.pop("criterion", None)
    device = given.pop("device", None)
    reach = _reach(given, running, pinned)

    def dealt(family: str) -> Settings:
        return {key: value for key, value in given.items() if family in reach[key]}

    entry = overlaid({} if conf_file else _packaged_entry(env_id, pinned.task_from, pinned), dealt(lead))
    check_entry(entry, ALGORITHMS[lead])
    with blamed_on(f"{env_id} cannot be made"):
        shared = {"n_envs": 1} | pinned.defaults_of(lead) | auto_policy.resolve(entry, env_id)
    del shared["criterion"]
    by_family = {lead: shared}
    for family in running:
        if family != lead:
            tuned = {} if conf_file else pinned.own_entry(family, env_id)
            own = {key: value for key, value in dealt(family).items() if key not in TASK_KEYS}
            own = overlaid({"n_envs": 1} | pinned.defaults_of(family) | _on_task(tuned, shared), own)
            by_family[family] = own | {"policy": shared["policy"]}
    return TaskSettings(by_family, reach, device)


def _packaged_entry(env_id: str, task_from: str, pinned: PinnedDefaults) -> Settings:
    tuned, task = pinned.own_entry(methods.lead_family(), env_id), pinned.own_entry(task_from, env_id)
    of_task = (*TASK_KEYS, "policy")
    return {key: tuned[key] for key in tuned if key not in of_task} | {key: task[key] for key in task if key in of_task}


@contextmanager
def blamed_on(subject: str) -> Iterator[None]:
    """Say which task or method an error is about. An environment can raise anything."""
    try:
        yield
    except Exception as error:
        kind = next((kind for kind in (ImportError, TypeError) if isinstance(error, kind)), ValueError)
        cause = str(error) if isinstance(error, kind) else f"{type(error).__name__}: {error}"
        raise kind(f"{subject}. {cause}") from error


def _reach(given: Settings, running: list[str], pinned: PinnedDefaults) -> dict[str, set[str]]:
    lead = methods.lead_family()
    known = {family: {*methods.family_arguments(family), *_SAME_MEANING} for family in (lead, *running)}
    takers = {key: {family for family in known if key in known[family]} for key in given}
    for key in given:
        if not takers[key]:  # If it is unknown, the family that it may be meant for says so.
            nearest = max(running, key=lambda family: bool(difflib.get_close_matches(key, known[family], 1, 0.8)))
            check_names({key: None}, ALGORITHMS[nearest])
            takers[key] = {lead}
    if pinned.written_for is None:
        # A setting that only one kind of algorithm takes shows which kind the others are meant for.
        kinds = [set(map(is_episodic, families)) for families in takers.values()]
        for_steps = {True} not in kinds and ({False} in kinds or not any(map(is_episodic, running)))
        pinned.written_for = next(family for family in known if is_episodic(family) != for_steps)
    for key in given.keys() - _SAME_MEANING - {"recipe"}:
        meant = {family for family in takers[key] if is_episodic(family) == is_episodic(pinned.written_for)}
        takers[key] = meant or takers[key]
    if given.get("recipe"):
        takers["recipe"] = _recipe_takers(given["recipe"], list(known), running)
    return takers


def _recipe_takers(changes: Settings, families: list[str], running: list[str]) -> set[str]:
    """A recipe's changes belong together, so they go only to a family that has all their keys."""
    recipes = {family: ALGORITHMS[family]._recipe_class for family in families}
    keys = {family: {*recipe().record(), *recipe.retired} - {"version"} for family, recipe in recipes.items()}
    takers = {family for family in families if changes.keys() <= keys[family]}
    if takers & set(running):
        return takers
    for key in changes:
        if not any(key in keys[family] for family in running):
            suggestion = checks.suggestion(str(key), set().union(*(keys[family] for family in running)))
            raise ValueError(f"No recipe in this study has a key {key!r}. {suggestion}")
    raise ValueError(
        f"No one algorithm's recipe has all of {', '.join(changes)}. Give each its own in a variant, "
        "as in: mine=METHOD 'recipe:dict(KEY=VALUE)'."
    )


def method_settings(method: str, env_id: str, settings: TaskSettings) -> tuple[str, Settings]:
    """A built-in method's algorithm, by its name in Zoo, and its hyperparameters."""
    built_in, shared = Variant(method, method), settings.shared
    algo = built_in.algo
    is_lead = algo in ALGORITHMS and methods.family(algo) == methods.lead_family()
    if shared["max_updates"] and not is_lead:
        raise ValueError(
            f"{method} cannot share a budget counted in updates, since its batches are of another size. "
            "Give one in steps, in a new --out folder: --n-timesteps N --hyperparams max_updates:None."
        )
    if algo in ALGORITHMS:
        family = methods.family(algo)
        foreign = methods.family_arguments(family).keys() - methods.arguments(algo).keys()
        own = {key: value for key, value in settings.by_family[family].items() if key not in foreign}
        return algo, overlaid(own, built_in.defining)
    tuned = {} if method.endswith("-defaults") else peers.zoo_entry(algo, env_id)[1]
    return algo, canonicalize(_on_task(tuned, shared) | {"policy": peers.policy(algo, tuned, shared)})


def variant_settings(variant: Variant, env_id: str, settings: TaskSettings) -> Settings:
    algo, hyperparams = method_settings(variant.method, env_id, settings)
    if variant.hyperparams:
        if of_task := sorted(variant.hyperparams.keys() & {*TASK_KEYS, "max_updates"}):
            raise ValueError(
                f"The variant {variant.name} sets {of_task[0]}, but all methods play the same task for as long. "
                "Set it for the whole study, in --hyperparams."
            )
        hyperparams = overlaid(hyperparams, canonicalize(dict(variant.hyperparams)))
        hyperparams.pop("device", None)
    if algo in ALGORITHMS:
        check_entry(hyperparams, ALGORITHMS[algo])
        hyperparams = hyperparams | ALGORITHMS[algo]._description.resolved(hyperparams)
    else:
        check_schedules(hyperparams, peers.SCHEDULES)
    for key, value in hyperparams.items():
        if key not in TASK_KEYS and not text.is_text(value):
            raise ValueError(
                f"A study stores its settings as text, so {key} cannot hold Python objects. "
                """Write them as in a YAML file: "lin_1e-3", "dict(activation_fn=nn.ReLU)"."""
            )
    return hyperparams


def _on_task(tuned: Settings, shared: Settings) -> Settings:
    """An algorithm's own entry, with the study's task in place of the entry's."""
    settings = {key: value for key, value in tuned.items() if key not in TASK_KEYS}
    if shared.get("normalize") and not settings.get("normalize"):
        settings["normalize"] = shared["normalize"]
    return settings | {key: shared[key] for key in TASK_KEYS if key in shared}
