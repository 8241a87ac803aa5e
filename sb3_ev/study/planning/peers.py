"""What RL Zoo has tuned for the other libraries' algorithms."""

import re
from functools import cache
from pathlib import Path

import rl_zoo3
import yaml

from sb3_ev.algorithms.common.description import Settings
from sb3_ev.zoo.config.files import fallbacks_for

#: The settings for which Zoo reads ``lin_1e-3``.
SCHEDULES = ("learning_rate", "clip_range", "clip_range_vf", "delta_std")
_VERSION = re.compile(r"-v(\d+)$")


@cache
def _entries(algo: str) -> dict[str, Settings]:
    path = Path(rl_zoo3.__file__).parent / "hyperparams" / f"{algo}.yml"
    return yaml.safe_load(path.read_bytes()) if path.is_file() else {}


def zoo_entry(algo: str, env_id: str) -> tuple[str | None, Settings]:
    """Zoo's entry for the task, or else for its latest other version. Before it, what a label must say of it."""
    entries = _entries(algo)
    for name in (env_id, *fallbacks_for(env_id)[:-1]):
        if name in entries:
            return None, dict(entries[name])
    versions = {
        int(found[1]): name
        for name in entries
        if (found := _VERSION.search(name)) and name[: found.start()] == _VERSION.sub("", env_id)
    }
    if versions:
        return f"tuned for v{max(versions)}", dict(entries[versions[max(versions)]])
    return "untuned", dict(entries.get("default", {}))


def policy(algo: str, tuned: Settings, shared: Settings) -> str:
    """The peer's policy for what the study's wrappers show it."""
    kind = next((kind for kind in ("Cnn", "MultiInput") if kind in str(shared["policy"])), "Mlp")
    zoos = tuned.get("policy")
    if zoos and kind == "Mlp" and (zoos == "LinearPolicy" or not shared.get("env_wrapper")):
        return zoos
    return f"{kind}LstmPolicy" if algo == "ppo_lstm" else f"{kind}Policy"
