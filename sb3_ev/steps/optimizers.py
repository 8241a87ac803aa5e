"""Changes to the optimizers that SB3 builds."""

from collections.abc import Iterable

import torch


def remove_parameters(optimizer: torch.optim.Optimizer, parameters: Iterable[torch.Tensor]) -> None:
    """In place, so that a custom policy's parameter groups keep their settings."""
    removed = set(parameters)
    for group in optimizer.param_groups:
        group["params"] = [parameter for parameter in group["params"] if parameter not in removed]
    for parameter in removed:
        optimizer.state.pop(parameter, None)


def fuse(optimizer: torch.optim.Optimizer, device: torch.device) -> None:
    """Use Adam's fused kernel unless the user chose: its loop over tensors would dominate a small update."""
    if type(optimizer) is torch.optim.Adam and device.type in ("cpu", "cuda"):
        for group in optimizer.param_groups:
            if group["fused"] is None and group["foreach"] is None and not group["differentiable"]:
                group["fused"] = True
