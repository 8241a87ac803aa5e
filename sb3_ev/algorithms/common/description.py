"""What a class says of itself to RL Zoo's commands and to studies."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Description:
    """:ivar name: in RL Zoo and in studies"""

    name: str
