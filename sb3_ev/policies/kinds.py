"""sb3-contrib's maskable and recurrent policies, and what they take beyond a plain one."""

import sys
from typing import Any, TypeAlias, cast

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn

#: The maskable policy is no subclass of this, but has the same parts.
Policy: TypeAlias = ActorCriticPolicy


def _is_contrib_policy(policy_class: type, family: str, name: str) -> bool:
    # Nothing can derive from a class that was never imported, so sb3-contrib stays optional.
    module = sys.modules.get(f"sb3_contrib.common.{family}.policies")
    return module is not None and issubclass(policy_class, getattr(module, name))


def is_maskable(policy_class: type) -> bool:
    return _is_contrib_policy(policy_class, "maskable", "MaskableActorCriticPolicy")


def is_recurrent(policy_class: type) -> bool:
    return _is_contrib_policy(policy_class, "recurrent", "RecurrentActorCriticPolicy")


def is_from_sb3(thing: object) -> bool:
    """Whether a class or a method was written by SB3 or sb3-contrib."""
    return getattr(thing, "__module__", "").partition(".")[0] in ("stable_baselines3", "sb3_contrib")


def uncompiled(policy: nn.Module) -> Policy:
    """The policy inside ``torch.compile``'s wrapper, which shares its weights but hides its class."""
    return cast(Policy, getattr(policy, "_orig_mod", policy))


def initial_lstm_states(policy: Policy, n_rows: int) -> Tensor | None:
    """The LSTM state before an episode: (actor or critic, hidden or cell, layer, row, unit)."""
    if not is_recurrent(type(policy)):
        return None
    n_layers, _, n_units = vars(policy)["lstm_hidden_state_shape"]
    return torch.zeros(2, 2, n_layers, n_rows, n_units, device=policy.device)


def extra_inputs(n_rows: int, masks: Tensor | np.ndarray | None, lstm_states: Tensor | None) -> dict[str, Any]:
    """The keyword arguments that maskable and recurrent policies take beyond a plain one's."""
    inputs: dict[str, object] = {} if masks is None else {"action_masks": masks}
    if lstm_states is not None:
        from sb3_contrib.common.recurrent.type_aliases import RNNStates

        inputs["lstm_states"] = RNNStates(tuple(lstm_states[0]), tuple(lstm_states[1]))
        inputs["episode_starts"] = lstm_states.new_zeros(n_rows)
    return inputs
