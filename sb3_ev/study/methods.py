"""The settings of each method of a study. All play the same task, and each takes only what it can mean."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sb3_ev.study import peers, text
from sb3_ev.study.names import EPISODIC, OURS, Variant
from sb3_ev.study.origins import Origins, arguments
from sb3_ev.zoo import auto_policy, config
from sb3_ev.zoo.manager import ALGORITHMS

#: What makes the task, and the budget. Every method gets these from the study, and from nowhere else.
TASK_KEYS = ("env_wrapper", "env_kwargs", "vec_env_wrapper", "frame_stack", "monitor_kwargs", "n_timesteps")
#: What EVAC and the episodic algorithms mean the same by. ent_coef, for one, is a mean there and a sum here.
_SAME_MEANING = {"policy", "policy_kwargs", "gamma", *config.ZOO_KEYS}


@dataclass(frozen=True)
class Settings:
    """One task's settings, with the defaults spelled out.

    :ivar shared: the episodic methods', which hold the task too
    :ivar evac: EVAC's, if the study has it
    :ivar reach: for each setting that the user gave, which of ``"evpg"`` and ``"evac"`` get it
    """

    shared: dict[str, Any]
    evac: dict[str, Any]
    reach: dict[str, set[str]]


def read_settings(
    env_id: str, conf_file: str | Path | None, overrides: dict[str, Any], algos: Collection[str], origins: Origins
) -> Settings:
    """Deal the file's entry and the overrides out to the algorithms of a study."""
    if "criterion" in overrides:
        raise ValueError(
            "In a study each method brings its criterion. Choose it with --methods: by name, as in evm, "
            "or in a variant, as in mine=evac criterion:evm."
        )
    overrides = config.tidy(overrides)
    origins.task_from = origins.task_from or ("evac" if _is_evac_alone(algos) else "evpg")
    entry = (origins.entry(conf_file, env_id) if conf_file else _packaged_entry(env_id, origins)) | overrides
    entry.pop("criterion", None)
    # With no file named, each algorithm has its own packaged one, and only the overrides are for all.
    given = entry if conf_file else overrides
    reach = _reach(given, algos, origins)
    for_evpg = {key: value for key, value in entry.items() if "evpg" in reach.get(key, {"evpg"})}
    config.check_entry(for_evpg, ALGORITHMS["evpg"])
    with blamed_on(f"{env_id} cannot be made"):
        shared = {"n_envs": 1} | origins.defaults_of("evpg") | auto_policy.resolve(for_evpg, env_id)
    del shared["criterion"]
    evac = {}
    if "evac" in algos:
        tuned = {} if conf_file else origins.entry(config.PACKAGED / "evac.yml", env_id)
        evac = {"n_envs": 1} | origins.defaults_of("evac") | _on_task(tuned, shared)
        evac |= {key: value for key, value in given.items() if "evac" in reach[key] and key not in TASK_KEYS}
        evac["policy"] = shared["policy"]
    return Settings(shared, evac, reach)


def _packaged_entry(env_id: str, origins: Origins) -> dict[str, Any]:
    tuned = origins.entry(config.PACKAGED / "evpg.yml", env_id)
    task = origins.entry(config.PACKAGED / f"{origins.task_from}.yml", env_id)
    of_task = (*TASK_KEYS, "policy")
    return {key: tuned[key] for key in tuned if key not in of_task} | {key: task[key] for key in task if key in of_task}


def _is_evac_alone(algos: Collection[str]) -> bool:
    return "evac" in algos and not set(algos) & set(EPISODIC)


@contextmanager
def blamed_on(subject: str) -> Iterator[None]:
    """Say which task or method an error is about. An environment can raise anything."""
    try:
        yield
    except Exception as error:
        kind = next((kind for kind in (ImportError, TypeError) if isinstance(error, kind)), ValueError)
        cause = str(error) if isinstance(error, kind) else f"{type(error).__name__}: {error}"
        raise kind(f"{subject}. {cause}") from error


def _reach(given: Mapping[str, Any], algos: Collection[str], origins: Origins) -> dict[str, set[str]]:
    episodic = {*arguments("evpg"), *_SAME_MEANING}
    evac = {*arguments("evac"), *_SAME_MEANING} - {"max_updates"} if "evac" in algos else set()
    evac_alone = _is_evac_alone(algos)
    if origins.written_for is None:
        is_evacs = not given.keys() & (episodic - evac) and (evac_alone or given.keys() & (evac - episodic))
        origins.written_for = "evac" if is_evacs else "evpg"
    if evac_alone and (unknown := dict.fromkeys(given.keys() - episodic - evac)):
        config.check_entry(unknown, ALGORITHMS["evac"])
    reach = {}
    for key in given:
        takers = {algo for algo, known in (("evpg", episodic), ("evac", evac)) if key in known}
        # A key that nobody knows goes to EVPG's check, which refuses it.
        reach[key] = {origins.written_for} if len(takers) == 2 and key not in _SAME_MEANING else takers or {"evpg"}
    return reach


def method_settings(
    method: str, env_id: str, shared: dict[str, Any], evac: dict[str, Any] | None = None
) -> tuple[str, dict[str, Any]]:
    """A built-in method's algorithm, by its name in Zoo, and its hyperparameters."""
    algo = Variant(method, method).algo
    if algo not in EPISODIC and shared["max_updates"]:
        raise ValueError(
            f"{method} cannot share a budget counted in updates, since its batches are of another size. "
            "Give one in steps, in a new --out folder: --n-timesteps N --hyperparams max_updates:None."
        )
    if algo == "evac":
        return algo, (evac or {}) | OURS[method][1]
    if algo in EPISODIC:
        foreign = arguments("evpg").keys() - arguments(algo).keys()
        return algo, {key: value for key, value in shared.items() if key not in foreign} | OURS[method][1]
    tuned = {} if method.endswith("-defaults") else peers.zoo_entry(algo, env_id)[1]
    return algo, config.tidy(_on_task(tuned, shared) | {"policy": peers.policy(algo, tuned, shared)})


def variant_settings(variant: Variant, env_id: str, settings: Settings) -> dict[str, Any]:
    algo, hyperparams = method_settings(variant.method, env_id, settings.shared, settings.evac)
    if variant.hyperparams:
        if of_task := sorted(variant.hyperparams.keys() & {*TASK_KEYS, "max_updates"}):
            raise ValueError(
                f"The variant {variant.name} sets {of_task[0]}, but all methods play the same task for as long. "
                "Set it for the whole study, in --hyperparams."
            )
        hyperparams |= config.tidy(dict(variant.hyperparams))
        if algo in ALGORITHMS:
            config.check_entry(hyperparams, ALGORITHMS[algo])
    for key, value in hyperparams.items():
        if key not in TASK_KEYS and not text.is_text(value):
            raise ValueError(
                f"A study stores its settings as text, so {key} cannot hold Python objects. "
                """Write them as in a YAML file: "lin_1e-3", "dict(activation_fn=nn.ReLU)"."""
            )
    return hyperparams


def _on_task(tuned: dict[str, Any], shared: dict[str, Any]) -> dict[str, Any]:
    """An algorithm's own entry, with the study's task in place of the entry's."""
    settings = {key: value for key, value in tuned.items() if key not in TASK_KEYS}
    if shared.get("normalize") and not settings.get("normalize"):
        settings["normalize"] = shared["normalize"]
    return settings | {key: shared[key] for key in TASK_KEYS if key in shared}
