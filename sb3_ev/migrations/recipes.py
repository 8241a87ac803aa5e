"""This module gives a stored recipe today's keys.

``algorithm`` is a class's name, and ``today`` is the record of that class's default recipe.
"""

import warnings
from collections.abc import Mapping
from typing import Any

Values = Mapping[str, float]

_FIRST_STEP: Values = {
    "first_batch": 360,
    "batch_growth": 0.25,
    "first_kl": 0.055,
    "discrete_kl": 0.35,
    "final_annealing": 0.1,
    "input_damping": 0.25,
    "output_damping": 0.25,
    "hidden_damping": 0.1,
    "initial_std": 0.65,
    "std_memory": 0.9,
}
#: Files from before recipes were stored had version 1. These are its values that have changed since.
_UNRECORDED: Mapping[str, Values] = {
    "EVPG": {**_FIRST_STEP, "kl_decay": 0.25},
    "EVAC": {
        **_FIRST_STEP,
        "replay_steps": 6000,
        "replayed_share": 1.5,
        "value_input_damping": 0.3,
        "novelty_patience": 15_000,
    },
}
#: For each key, this has the version that added it, and the value that does what earlier versions did.
_ADDED: Mapping[str, Mapping[str, tuple[int, float]]] = {
    "EVPG": {"scale_observations": (2, False), "wanders": (3, False), "anchor_states": (3, False)},
    "EVAC": {"entropy_bonus": (2, 0.04), "anneal_std": (3, False), "pull_means": (3, False)},
    "EVQ": {"std_power": (2, 1.0), "sample_rounds": (2, 1), "plan_batches": (3, 0), "young_batches": (3, 0)},
}
_RENAMED = {
    "gaussian_kl": "first_kl",
    "discrete_kl": "discrete_kl_share",
    "final_kl_share": "final_annealing",
    "batch_steps": "first_batch",
    "pull_means": "bound_pull",
    "anneal_std": "ceiling_power",
}


def upgraded_record(algorithm: str, record: Values | None, arguments: Mapping[str, Any], today: Values) -> dict:
    """The result has the stored version, and a value for each of today's keys.

    :param record: None if the file is from before recipes were stored
    :param arguments: those of the constructor, as they were stored
    """
    family = "EVPG" if algorithm == "Reinforce" else algorithm
    if record is None:
        record = {"version": 1, **_UNRECORDED[family]}
        if family == "EVAC" and arguments.get("ent_coef") is not None:
            record = {**record, "log_barrier": 0.0}
    before_added = {key: value for key, (version, value) in _ADDED[family].items() if record["version"] < version}
    values = _renamed({**before_added, **record}, record)
    return {key: values.get(key, default) for key, default in today.items()}


def upgraded_changes(algorithm: str, changes: Values | None, record: Values | None, today: Values) -> dict | None:
    """Return a stored ``recipe`` argument under today's keys, and warn of any change that can have no effect now.

    :param record: the one that was stored beside it
    """
    changes = _renamed(changes or {}, record or {})
    lost = sorted(changes.keys() - today.keys())
    if lost:
        warnings.warn(f"The stored recipe sets {', '.join(lost)}, which {algorithm} no longer has.", stacklevel=2)
    return {key: value for key, value in changes.items() if key in today} or None


def _renamed(values: Values, record: Values) -> dict[str, float]:
    renamed = {_RENAMED.get(key, key): value for key, value in values.items()}
    if "gaussian_kl" in record and values.keys() & {"gaussian_kl", "discrete_kl"}:  # EVQ's was a budget of its own.
        renamed["discrete_kl_share"] = record["discrete_kl"] / record["gaussian_kl"]
    if "pull_means" in values:
        renamed["bound_pull"] = float(values["pull_means"])
    if "anneal_std" in values:
        renamed["ceiling_power"] = 0.5 * values["anneal_std"]
    return renamed
