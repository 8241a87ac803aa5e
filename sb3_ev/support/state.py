"""Small running states that are saved beside a model's weights."""

from copy import deepcopy
from typing import Any


class Numbers:
    """SB3 saves and loads its attributes, which must be plain Python numbers or lists of them, as it does weights."""

    def state_dict(self) -> dict[str, Any]:
        return deepcopy(vars(self))

    def load_state_dict(self, state: dict[str, Any], strict: bool = True) -> None:
        vars(self).update({name: deepcopy(value) for name, value in state.items() if name in vars(self)})
