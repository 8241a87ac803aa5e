"""The arguments decide which update a model takes. The constructors, RL Zoo and studies all resolve them here."""

from collections.abc import Mapping
from typing import Any

DEFAULT_LEARNING_RATE = 6e-3
OPTIMIZER_ENT_COEF = 0.01
#: Whoever gives one of these is tuning an optimizer, and so gets it.
OPTIMIZER_SETTINGS = ("learning_rate", "baseline_learning_rate", "n_epochs", "max_grad_norm", "decay_every")


def resolved(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return values for the settings that were left to None. With the natural step two are chosen later."""
    step = settings.get("step") or ("optimizer" if _tunes_an_optimizer(settings) else "natural")
    defaults: dict[str, Any] = {"step": step, "learning_rate": DEFAULT_LEARNING_RATE, "n_epochs": 1}
    if str(step).lower() == "natural":
        defaults |= {"discount_steps": False}
    else:
        defaults |= {"discount_steps": True, "group_size": 1, "ent_coef": OPTIMIZER_ENT_COEF}
    return {name: value for name, value in defaults.items() if settings.get(name) is None}


def _tunes_an_optimizer(settings: Mapping[str, Any]) -> bool:
    policy_kwargs = settings.get("policy_kwargs") or {}  # A Zoo file has them as text.
    return (
        any(settings.get(name) is not None for name in OPTIMIZER_SETTINGS)
        or any(name in policy_kwargs for name in ("optimizer_class", "optimizer_kwargs"))
        or not settings.get("center_returns")
    )
