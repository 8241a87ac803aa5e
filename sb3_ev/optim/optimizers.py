"""Keeping torch's optimizers in step with a policy that users may change, and handing them gradients."""

import inspect
import math
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, TypedDict

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from sb3_ev.gradients.scores import NOTHING_TO_TRAIN
from sb3_ev.policies.kinds import uncompiled


class Blueprint(TypedDict):
    """This is an optimizer's class, its arguments, and the names of the parameters in each of its groups."""

    kind: type[Optimizer]
    arguments: dict[str, Any]
    groups: list[list[str]]


def owned(optimizer: Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def trainable(parameters: Iterable[Tensor]) -> list[Tensor]:
    """Return the unfrozen ones. Old gradients go, or a newly frozen one would still move."""
    parameters = list(parameters)
    for parameter in parameters:
        parameter.grad = None
    return [parameter for parameter in parameters if parameter.requires_grad]


def assign(optimizer: Optimizer, wanted: Sequence[Tensor], new: Collection[Tensor] = ()) -> None:
    """Keep only the ``wanted`` parameters, and add those of them that are ``new``. Groups keep their settings."""
    groups = {parameter: index for index, group in enumerate(optimizer.param_groups) for parameter in group["params"]}
    allowed = set(wanted)
    for parameter in groups.keys() - allowed:
        optimizer.state.pop(parameter, None)
    for group in optimizer.param_groups:
        group["params"] = [parameter for parameter in group["params"] if parameter in allowed]
    added = {parameter for parameter in wanted if parameter in new and parameter not in groups}
    if added:
        # A saved state is matched by position, so these go where a newly built optimizer would have them.
        first = added.union(optimizer.param_groups[0]["params"])
        optimizer.param_groups[0]["params"] = [parameter for parameter in wanted if parameter in first]


@contextmanager
def narrowed(optimizer: Optimizer, wanted: Collection[Tensor]) -> Iterator[None]:
    """Inside this the optimizer has only the wanted parameters. Afterwards the others are back, with their state."""
    groups = [group["params"] for group in optimizer.param_groups]
    for group, parameters in zip(optimizer.param_groups, groups, strict=True):
        group["params"] = [parameter for parameter in parameters if parameter in wanted]
    hidden = {parameter: optimizer.state.pop(parameter) for parameter in set(optimizer.state) - set(wanted)}
    try:
        yield
    finally:
        optimizer.state.update(hidden)
        for group, parameters in zip(optimizer.param_groups, groups, strict=True):
            group["params"] = parameters


def fuse(optimizer: Optimizer, device: torch.device) -> None:
    """Use Adam's fused kernel unless the user chose: its loop over tensors would dominate a small update."""
    if type(optimizer) is torch.optim.Adam and device.type in ("cpu", "cuda"):
        for group in optimizer.param_groups:
            if group["fused"] is None and group["foreach"] is None and not group["differentiable"]:
                group["fused"] = True


def blueprint(optimizer: Optimizer, policy: nn.Module) -> Blueprint:
    """Return what ``rebuilt`` needs to make the optimizer anew for a copy of the policy."""
    names = {parameter: name for name, parameter in uncompiled(policy).named_parameters()}
    accepted = inspect.signature(type(optimizer)).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in accepted.values())
    arguments = {name: value for name, value in optimizer.defaults.items() if takes_any or name in accepted}
    groups = [[names[each] for each in group["params"] if each in names] for group in optimizer.param_groups]
    return Blueprint(kind=type(optimizer), arguments=arguments, groups=groups)


def rebuilt(saved: Blueprint, policy: nn.Module) -> Optimizer:
    parameters = dict(policy.named_parameters())
    groups = [{"params": [parameters[name] for name in group]} for group in saved["groups"]]
    return saved["kind"](groups, **saved["arguments"])


def restore(optimizer: Optimizer, state: dict[str, Any], actor: Collection[Tensor]) -> None:
    """Load a saved state, which may cover the ``actor``'s parameters alone."""
    n_saved = sum(len(group["params"]) for group in state["param_groups"])
    with narrowed(optimizer, set(actor if n_saved == len(actor) < len(owned(optimizer)) else owned(optimizer))):
        _load_if_alike(optimizer, state)


def _load_if_alike(optimizer: Optimizer, state: dict[str, Any]) -> None:
    groups = state["param_groups"]
    same_sizes = [len(group["params"]) for group in groups] == [len(g["params"]) for g in optimizer.param_groups]
    # Flags come and go between versions of torch, but the numeric settings tell one kind from another.
    numbers = {name for name, value in optimizer.defaults.items() if type(value) in (float, tuple)}
    if same_sizes and all(numbers <= group.keys() for group in groups):
        optimizer.load_state_dict(state)
    else:
        warnings.warn(
            f"The saved optimizer is not this model's {type(optimizer).__name__} over the same parameters, so the "
            "optimizer starts afresh. The weights are loaded. To keep its state too, choose the optimizer with "
            "policy_kwargs=dict(optimizer_class=...).",
            stacklevel=3,
        )


def descend(owner: str, loss: Tensor, parameters: Sequence[Tensor]) -> float:
    """Fill ``.grad`` of these parameters and of no other. Returns the gradient's norm."""
    parts = torch.autograd.grad(loss, parameters, retain_graph=True, allow_unused=True)
    return set_gradients(owner, parameters, {p: g for p, g in zip(parameters, parts, strict=True) if g is not None})


def set_gradients(owner: str, parameters: Sequence[Tensor], gradients: dict[Tensor, Tensor]) -> float:
    """Check the gradients and put them in ``.grad``. Returns their norm."""
    if not gradients:
        raise ValueError(
            "The criterion does not depend on the baseline. Build it from estimate.gradients or estimate.advantages."
            if owner == "baseline"
            else NOTHING_TO_TRAIN
        )
    flat = torch.cat([gradient.to_dense().flatten() for gradient in gradients.values()])
    norm = torch.linalg.vector_norm(flat.cpu(), dtype=torch.float64).item()
    if not math.isfinite(norm):
        cure = "the criterion and " if owner == "baseline" else ""
        raise ValueError(
            f"The {owner}'s gradient is NaN or infinite, so the update was not applied. Check {cure}any custom "
            "layers, or tame huge rewards with VecNormalize. With EVPG or Reinforce, a lower learning_rate or "
            "center_returns=True can help too."
        )
    for parameter in parameters:
        parameter.grad = _laid_out_as(parameter, gradients[parameter]) if parameter in gradients else None
    return norm


def step(optimizer: Optimizer) -> None:
    # A load or a change of memory format can leave a kernel's moments in another order than the kernel.
    for parameter, state in optimizer.state.items():
        if parameter.dim() > 1:
            for name, moment in state.items():
                if isinstance(moment, Tensor) and moment.shape == parameter.shape:
                    state[name] = _laid_out_as(parameter, moment)
    optimizer.step()


@torch.no_grad()
def move_along(start: dict[Tensor, Tensor], direction: dict[Tensor, Tensor], length: float) -> None:
    """A length of zero restores ``start``, even if the direction is not finite."""
    for parameter, before in start.items():
        parameter.copy_(before.add(direction[parameter], alpha=length) if length else before)


@contextmanager
def rolled_back_on_error(parameters: Iterable[Tensor], optimizers: Iterable[Optimizer] = ()) -> Iterator[None]:
    """An update that fails or is interrupted leaves these as they were."""
    weights = [(parameter, parameter.detach().clone()) for parameter in parameters]
    states = [(optimizer, deepcopy(optimizer.state_dict())) for optimizer in optimizers]
    try:
        yield
    except BaseException:
        for parameter, before in weights:
            parameter.data.copy_(before)
        for optimizer, state in states:
            optimizer.load_state_dict(state)
        raise


def _laid_out_as(parameter: Tensor, tensor: Tensor) -> Tensor:
    """Fused optimizers read every tensor in memory order, whatever its strides."""
    if tensor.is_sparse or tensor.stride() == parameter.stride():
        return tensor
    return torch.empty_like(parameter, dtype=tensor.dtype).copy_(tensor)
