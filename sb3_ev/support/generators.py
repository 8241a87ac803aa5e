"""Drawing random numbers, or reseeding, without disturbing a run's own stream."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def keeping_torch_generators(device: torch.device) -> Iterator[None]:
    """Restores the CPU's generator, those of the device's kind, and CUDA's if it is in use."""
    kinds = ({device.type} | ({"cuda"} if torch.cuda.is_initialized() else set())) - {"cpu"}
    with ExitStack() as stack:
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        for kind in kinds:
            count = torch.get_device_module(kind).device_count()
            stack.enter_context(torch.random.fork_rng(range(count), device_type=kind))
        yield
