"""Whether an object still behaves as its class says."""

from collections.abc import Hashable
from functools import lru_cache
from operator import attrgetter
from typing import cast

from torch import nn

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")

_own_hooks = attrgetter(*_HOOKS)

_global_hooks = attrgetter(*(f"_global{name}" for name in _HOOKS))


def is_altered(thing: object) -> bool:
    """Whether hooks or a patched method make an object behave unlike its class."""
    if not _method_names(cast(Hashable, thing.__class__)).isdisjoint(vars(thing)):
        return True
    return isinstance(thing, nn.Module) and any(_own_hooks(thing) + _global_hooks(nn.modules.module))


@lru_cache
def _method_names(cls: Hashable) -> frozenset[str]:
    return frozenset(name for name in dir(cls) if callable(getattr(cls, name, None)))
