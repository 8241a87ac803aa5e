"""Zoo evaluates without action masks. These stand-ins obey them."""

from collections import ChainMap
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

from rl_zoo3 import exp_manager
from sb3_contrib.common.maskable.callbacks import MaskableEvalCallback
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.vec_env import VecEnv

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.base import Algorithm
from sb3_ev.policies.kinds import is_maskable


class MaskAwareEvalCallback(MaskableEvalCallback):
    """Uses masks if the model's policy takes them, and is SB3's own callback otherwise."""

    def _on_step(self) -> bool:
        return super()._on_step() if is_maskable(self.model.policy_class) else EvalCallback._on_step(self)


@contextmanager
def evaluating_with(**callbacks: type[EvalCallback]) -> Iterator[None]:
    """Zoo's manager finds its callbacks in its module. Other algorithms keep Zoo's, or what a user has put there."""
    usual = {name: getattr(exp_manager, name) for name in callbacks}
    vars(exp_manager).update(callbacks)
    try:
        yield
    finally:
        vars(exp_manager).update(usual)


def patch_enjoy(enjoy: ModuleType) -> None:
    """Have our models that Zoo's ``enjoy`` module loads read masks from the environment that it has just made."""
    make_env = enjoy.create_test_env
    envs: list[VecEnv] = []

    def create_test_env(*args: object, **kwargs: object) -> VecEnv:
        envs[:] = [make_env(*args, **kwargs)]
        return envs[0]

    def load(algorithm: type[Algorithm], path: str, **kwargs: Any) -> Algorithm:
        model = algorithm.load(path, **kwargs)
        if is_maskable(model.policy_class):
            predict = model.predict
            vars(model)["predict"] = lambda *a, **k: predict(*a, **k | {"action_masks": get_action_masks(envs[0])})
        return model

    class Loaders(ChainMap):
        def __getitem__(self, algo: str) -> object:
            found = super().__getitem__(algo)
            return SimpleNamespace(load=partial(load, found)) if algo in ALGORITHMS else found

    vars(enjoy).update(create_test_env=create_test_env, ALGOS=Loaders(enjoy.ALGOS))
