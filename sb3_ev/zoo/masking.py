"""Zoo evaluates without action masks. These stand-ins obey them."""

from collections import ChainMap
from typing import Any

from sb3_contrib.common.maskable.callbacks import MaskableEvalCallback
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3.common.callbacks import EvalCallback

from sb3_ev.policies.kinds import is_maskable


class MaskAwareEvalCallback(MaskableEvalCallback):
    """Uses masks if the model's policy takes them, and is SB3's own callback otherwise."""

    def _on_step(self) -> bool:
        return super()._on_step() if is_maskable(self.model.policy_class) else EvalCallback._on_step(self)


def patch_enjoy(enjoy: Any, algorithms: dict[str, Any]) -> None:
    """Have the models that Zoo's ``enjoy`` module loads read masks from the environment that it has just made."""
    make_env = enjoy.create_test_env
    envs: list[Any] = []

    def create_test_env(*args: Any, **kwargs: Any) -> Any:
        envs[:] = [make_env(*args, **kwargs)]
        return envs[0]

    class Loader:
        def __init__(self, algorithm: Any) -> None:
            self.algorithm = algorithm

        def load(self, *args: Any, **kwargs: Any) -> Any:
            model = self.algorithm.load(*args, **kwargs)
            if is_maskable(model.policy_class):
                predict = model.predict
                model.predict = lambda *a, **k: predict(*a, action_masks=get_action_masks(envs[0]), **k)
            return model

    enjoy.create_test_env = create_test_env
    enjoy.ALGOS = ChainMap({name: Loader(algorithm) for name, algorithm in algorithms.items()}, enjoy.ALGOS)
