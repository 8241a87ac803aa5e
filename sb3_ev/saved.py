"""This module finds a saved model's class and surroundings from its path alone, as the commands need."""

import importlib
import json
import pickle
import zipfile
from dataclasses import dataclass
from pathlib import Path

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.save_util import json_to_data
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize

from sb3_ev import zoo
from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.saving import FORMAT_ENTRY
from sb3_ev.policies.kinds import is_maskable, is_recurrent
from sb3_ev.rollout.envs.normalization import kept_normalizer, lacks_statistics
from sb3_ev.support.extras import require

#: SB3's files do not name their class. The first of these whose word is a setting, or the policy's kind, is it.
_PEERS = (
    ("maskable", "sb3_contrib", "MaskablePPO"),
    ("recurrent", "sb3_contrib", "RecurrentPPO"),
    ("cg_max_steps", "sb3_contrib", "TRPO"),
    ("clip_range", "stable_baselines3", "PPO"),
    ("gae_lambda", "stable_baselines3", "A2C"),
    ("target_entropy", "stable_baselines3", "SAC"),
    ("policy_delay", "stable_baselines3", "TD3"),
)
#: A command only plays a model, and SAC's replay may need much memory or an environment.
_NO_REPLAY: dict[str, object] = {"buffer_size": 1, "replay_buffer_class": None, "replay_buffer_kwargs": {}}


@dataclass(frozen=True)
class SavedModel:
    """A saved model has a ``zoo_folder`` with its run's settings and statistics, if RL Zoo trained it."""

    model: BaseAlgorithm
    path: Path
    zoo_folder: Path | None

    @staticmethod
    def open(name: str) -> "SavedModel":
        path = next((each for each in (Path(name), Path(f"{name}.zip")) if each.is_file()), None)
        if path is None:
            raise FileNotFoundError(f"There is no file {name}. Give the path of a saved model's zip file.")
        folders = [each.parent for each in path.parent.glob("*/config.yml") if each.with_name("args.yml").is_file()]
        algorithm = _class_of(path)
        changes = _NO_REPLAY if issubclass(algorithm, OffPolicyAlgorithm) else None
        model = algorithm.load(path, device="cpu", custom_objects=changes)
        return SavedModel(model, path, folders[0] if len(folders) == 1 else None)

    def normalizer(self, given: str | None) -> VecNormalize | None:
        """Return the statistics at the path that is given, or else the model's own. The word none goes without."""
        if given == "none":
            return None
        kept = kept_normalizer(self.model)
        if given is None and kept:
            return kept
        path = Path(given) if given else self._zoo_statistics()
        if path is None:
            if not lacks_statistics(self.model, None):
                return None
            raise ValueError(
                f"{self.path} was trained under VecNormalize. Name its saved statistics with --vec-normalize FILE, "
                "or go without them with --vec-normalize none."
            )
        try:
            normalizer = pickle.loads(path.read_bytes())  # VecNormalize.load would need an environment.
        except (pickle.UnpicklingError, EOFError):
            normalizer = None
        if not isinstance(normalizer, VecNormalize):
            raise ValueError(f"{path} holds no VecNormalize. Name the file that its save method wrote.")
        return normalizer

    def environment(self, env_id: str, vec_normalize: str | None) -> VecEnv:
        """Return the environment, with the wrappers of the model's Zoo run if it has one."""
        normalizer = self.normalizer(vec_normalize)
        env, n_frames = (make_vec_env(env_id), 0) if self.zoo_folder is None else _zoo_env(env_id, self.zoo_folder)
        if normalizer:
            normalizer.set_venv(env)
            env = normalizer
        elif vec_normalize == "none" and lacks_statistics(self.model, None):
            env = VecNormalize(env, norm_obs=False, norm_reward=False)  # This tells the probe that it is meant.
        return VecFrameStack(env, n_frames) if n_frames else env

    def _zoo_statistics(self) -> Path | None:
        path = self.zoo_folder and self.zoo_folder / "vecnormalize.pkl"
        return path if path and path.is_file() else None


def _zoo_env(env_id: str, folder: Path) -> tuple[VecEnv, int]:
    """Return the environment of Zoo's ``enjoy`` up to its normalization, and the frames to stack after that."""
    zoo.register()
    import yaml
    from rl_zoo3.utils import create_test_env, get_saved_hyperparams

    settings, _ = get_saved_hyperparams(str(folder))
    flags = yaml.load((folder / "args.yml").read_text(), yaml.UnsafeLoader)
    env_kwargs = flags.get("env_kwargs") or settings.get("env_kwargs")
    env = create_test_env(env_id, should_render=False, hyperparams=settings, env_kwargs=env_kwargs)
    return env, settings.get("frame_stack") or 0


def _class_of(path: Path) -> type[BaseAlgorithm]:
    try:
        with zipfile.ZipFile(path) as archive:
            settings = json.loads(archive.read("data"))
            stamp = json.loads(archive.read(FORMAT_ENTRY)) if FORMAT_ENTRY in archive.namelist() else None
    except (zipfile.BadZipFile, KeyError) as error:
        raise ValueError(f"{path} is not a saved model. Give the zip file that model.save wrote.") from error
    if stamp:
        ours = {each._algorithm: each for each in ALGORITHMS.values()}
        if stamp["algorithm"] not in ours:
            raise ValueError(f"{path} holds a {stamp['algorithm']} model, which this sb3-ev lacks. Upgrade sb3-ev.")
        return ours[stamp["algorithm"]]
    described = settings.get("policy_class", {})
    policy_module = described.get("__module__", "")
    if policy_module.startswith("sb3_contrib"):
        require("contrib", str(path))
    policy_class = json_to_data(json.dumps({"policy_class": described})).get("policy_class")
    if not isinstance(policy_class, type):
        raise ValueError(f"The policy of {path} cannot be restored. Make its module, {policy_module}, importable.")
    kinds = {"maskable": is_maskable(policy_class), "recurrent": is_recurrent(policy_class)}
    for word, package, name in _PEERS:
        if kinds.get(word, word in settings):
            if package == "sb3_contrib":
                require("contrib", f"A {name} model")
            return getattr(importlib.import_module(package), name)
    raise ValueError(
        f"{path} holds a policy from {policy_module}. The commands open this package's models, and those of "
        f"{', '.join(name for *_, name in _PEERS)}."
    )
