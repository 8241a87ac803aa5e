"""This package adds our algorithms to RL Zoo, with their search spaces and hyperparameter files."""

from sb3_ev.support.extras import require

__all__ = ["register"]


def register() -> None:
    """Add this package's algorithms to RL Zoo, with their hyperparameter files and search spaces.

    Call it before ``rl_zoo3.train.train()`` or ``rl_zoo3.enjoy.enjoy()``. A second call does nothing more.
    """
    require("zoo", "RL Zoo support")
    from sb3_ev.zoo.manager import install

    install()
