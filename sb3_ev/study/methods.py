"""The methods that a study can compare, and the settings of each."""

import inspect
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import rl_zoo3

from sb3_ev import EVPG, Reinforce
from sb3_ev.support import checks
from sb3_ev.zoo import config

DEFAULT_METHODS = ("reinforce", "reinforce-centred", "a2c", "evm", "evv")
PEERS = {"sb3-ppo": "ppo", "sb3-a2c": "a2c"}
_CRITERION_LABELS = {"a2c": "A2C criterion", "evm": "EVm", "evv": "EVv"}
_CENTRING = {"centred": True, "uncentred": False}
METHODS = (
    "reinforce",
    "reinforce-centred",
    *(f"{criterion}{suffix}" for criterion in _CRITERION_LABELS for suffix in ("", "-centred", "-uncentred")),
    *PEERS,
)
_BASELINE_KEYS = ("criterion", "baseline_learning_rate")
_WRAPPER_KEYS = ("env_wrapper", "env_kwargs", "vec_env_wrapper", "frame_stack")
_NOT_SETTINGS = {"stats_window_size", "tensorboard_log", "verbose", "seed", "device", "_init_setup_model"}


def method_names(methods: Sequence[str]) -> list[str]:
    """The names in their one spelling, without repeats."""
    names = [name.lower().replace("_", "-").replace("centered", "centred") for name in methods]
    for name in names:
        if name not in METHODS:
            hint = checks.suggestion("sb3-ppo" if name == "ppo" else name, METHODS)
            raise ValueError(f"There is no method {name!r}. {hint}")
    if not names:
        raise ValueError(f"Name at least one method: {', '.join(METHODS)}.")
    return list(dict.fromkeys(names))


def shared_settings(env_id: str, conf_file: str | Path | None, overrides: dict[str, Any]) -> dict[str, Any]:
    """What every method trains with. Defaults are spelled out, so a later change of one cannot mix two studies."""
    entry = config.tidy(config.read_entry(conf_file or config.PACKAGED / "evpg.yml", env_id) | overrides)
    config.check_entry(entry, EVPG)
    if "criterion" in overrides:
        raise ValueError("In a study each method brings its criterion. Choose them with methods instead.")
    defaults = {
        name: parameter.default
        for algorithm in (Reinforce, EVPG)
        for name, parameter in inspect.signature(algorithm).parameters.items()
        if parameter.default is not parameter.empty and name not in _NOT_SETTINGS
    }
    settings = {"n_envs": 1} | defaults | entry
    del settings["criterion"]
    try:
        json.dumps(settings, default=lambda numbers: numbers.tolist())
    except (AttributeError, TypeError):
        raise ValueError(
            "A study stores its settings as text, so they cannot hold Python objects. "
            """Write them as in a YAML file: "lin_1e-3", "dict(activation_fn=nn.ReLU)"."""
        ) from None
    return settings


def is_centred(method: str, shared: dict[str, Any]) -> bool:
    if method in PEERS or method == "reinforce":
        return False
    return _CENTRING.get(method.partition("-")[2], shared["center_returns"])


def label(method: str, shared: dict[str, Any]) -> str:
    """The method's name in tables and figures. It always says when centring is at work."""
    if method in PEERS:
        return f"SB3 {PEERS[method].upper()}"
    name = _CRITERION_LABELS.get(method.partition("-")[0], "REINFORCE")
    return f"{name}, centred" if is_centred(method, shared) else name


def method_settings(method: str, env_id: str, shared: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The algorithm's name in Zoo, and its hyperparameters."""
    if method in PEERS:
        return PEERS[method], _peer_settings(PEERS[method], env_id, shared)
    settings = shared | {"center_returns": is_centred(method, shared)}
    criterion = method.partition("-")[0]
    if criterion == "reinforce":
        return "reinforce", {key: value for key, value in settings.items() if key not in _BASELINE_KEYS}
    return "evpg", settings | {"criterion": criterion}


def _peer_settings(algo: str, env_id: str, shared: dict[str, Any]) -> dict[str, Any]:
    """Zoo's tuned settings, with the study's budget and the study's view of the environment."""
    if shared["max_updates"]:
        raise ValueError(
            "SB3's algorithms cannot share a budget counted in updates. "
            "Give one in steps: --n-timesteps N --hyperparams max_updates:None."
        )
    tuned = config.read_entry(Path(rl_zoo3.__file__).parent / "hyperparams" / f"{algo}.yml", env_id)
    tuned |= {key: shared[key] for key in (*_WRAPPER_KEYS, "n_timesteps") if key in shared}
    if shared.get("normalize") and not tuned.get("normalize"):
        tuned["normalize"] = shared["normalize"]
    if shared["policy"] in ("CnnPolicy", "MultiInputPolicy"):
        tuned["policy"] = shared["policy"]
    return config.tidy(tuned)
