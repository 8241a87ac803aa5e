"""This module brings a model of format 1, 2 or 3 up to today's."""

import math
from collections.abc import Mapping
from typing import Any

from sb3_ev.policies.roles import weight_sizes

_GONE = ("_is_paid_to_live", "_lowest_reward", "_highest_reward", "_resumed_steps", "_is_first_call")


def upgraded_settings(stamp: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings that must replace the stored ones before the model is set up."""
    if stamp["format_version"] > 3:
        return {}
    if stamp["algorithm"] == "EVAC":
        return {"novelty": bool(stored.get("novelty")), "restarts": bool(stored.get("restarts"))}
    # A class that plays whole episodes stored an n_steps that stood for nothing.
    return {} if stamp["algorithm"] == "EVQ" else {"n_steps": None}


def upgrade_state(stamp: Mapping[str, Any], model: Any) -> None:
    """Move a loaded model's running state to where it is kept now."""
    if stamp["format_version"] > 3:
        return
    state = vars(model)
    model._longest_call = model._total_timesteps
    model._share_done = state.pop("_plan_done", 0.0)
    model.flat_rewards.is_flat = not model.num_timesteps
    usual_std = state.pop("_usual_spread", None) or state.pop("_usual_advantage_std", None)
    if usual_std:
        model.step_scale.usual_std = usual_std
    if "_reward_records" in state:
        model.reward_limit.records = list(state.pop("_reward_records"))
    # An untrained model of format 2 has one sum in place of a size for each parameter.
    total = state.pop("_fingerprint", None)
    if total:
        sizes = weight_sizes(model.policy)
        model._made_sizes = sizes if math.isclose(total, sum(sizes.values()), rel_tol=1e-12) else None
    for name in _GONE:
        state.pop(name, None)
