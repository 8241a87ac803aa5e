"""This module adds a format version and the recipe to SB3's zip files, and never leaves half a file."""

import base64
import io
import json
import os
import pickle
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast

import cloudpickle
import torch
from stable_baselines3.common.base_class import maybe_make_env
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file, open_path, recursive_getattr, recursive_setattr
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.utils import ConstantSchedule, get_device

from sb3_ev.algorithms.common import arguments
from sb3_ev.algorithms.common.recipe import Recipe, RecipeValues
from sb3_ev.migrations import models, recipes
from sb3_ev.optim import optimizers
from sb3_ev.policies.kinds import uncompiled
from sb3_ev.policies.roles import ParameterRoles
from sb3_ev.rollout.envs.normalization import hand_on, is_blank, kept_normalizer, lacks_statistics
from sb3_ev.support.files import write_atomically

FORMAT_VERSION = 4
FORMAT_ENTRY = "sb3_ev.json"
#: What a model keeps beside its weights. Another algorithm's parameters, or an older file's, may lack any of it.
_TRAINING_STATE = (
    "policy.optimizer",
    "baseline_optimizer",
    "centring",
    "siblings",
    "group_choice",
    "step_scale",
    "flat_rewards",
    "reward_limit",
    "rare_luck",
    "wandering",
    "q_net",
    "feature_statistics",
    "input_units",
)

SavePath = str | Path | io.BufferedIOBase
Model = TypeVar("Model", bound="VersionedAlgorithm")


class VersionedAlgorithm(OnPolicyAlgorithm):
    """A model saves and loads as in SB3, with a stamp in the file."""

    #: The name in saved files and log folders, which subclasses inherit.
    _algorithm: ClassVar[str]
    #: For each argument of another algorithm that a user may bring, what to use here.
    _foreign_arguments: ClassVar[Mapping[str, str]]
    _recipe_class: ClassVar[type[Recipe]]
    #: A class lists here what it derives anew after a load.
    _unsaved: ClassVar[tuple[str, ...]]
    #: The user's changes, and the whole recipe with them.
    recipe: RecipeValues | None
    _recipe: Recipe
    _roles: ParameterRoles
    #: The pickled ``VecNormalize`` that the model has learned under, as of the latest save or ``set_env``.
    _kept_normalizer: bytes | None = None

    def _sync_parameters(self) -> None:
        raise NotImplementedError

    def _keep_statistics(self) -> None:
        normalizer = self.get_vec_normalize_env()
        if normalizer and not is_blank(normalizer):
            self._kept_normalizer = cloudpickle.dumps(normalizer)

    def _hand_on_statistics(self) -> None:
        """A new ``VecNormalize`` goes on from the statistics that the model has learned under."""
        normalizer = self.get_vec_normalize_env()
        kept = kept_normalizer(self)
        if normalizer and kept:
            hand_on(kept, normalizer)

    def set_env(self, env: GymEnv, force_reset: bool = True) -> None:
        self._keep_statistics()
        super().set_env(env, force_reset)
        self._hand_on_statistics()

    def _require_statistics(self) -> None:
        normalizer = self.get_vec_normalize_env()
        if lacks_statistics(self, normalizer):
            cure = "VecNormalize(env), which then gets them" if self._kept_normalizer else "VecNormalize.load"
            raise ValueError(
                "This model was trained under VecNormalize, and its environment lacks those statistics. Wrap it with "
                f"{cure}. To go on with unscaled observations, use VecNormalize(env, norm_obs=False)."
            )

    def _setup_learn(self, *arguments: Any, **options: Any) -> tuple[int, BaseCallback]:
        self._require_statistics()
        normalizer = self.get_vec_normalize_env()
        if normalizer:
            self._kept_normalizer = cloudpickle.dumps(normalizer)
        return super()._setup_learn(*arguments, **options)

    def get_parameters(self) -> dict[str, dict]:
        self._sync_parameters()
        return super().get_parameters()

    def set_parameters(
        self,
        load_path_or_dict: SavePath | Mapping[str, Any],
        exact_match: bool = True,
        device: torch.device | str = "auto",
    ) -> None:
        """Load weights as SB3 does, also those of PPO, A2C or another of our algorithms with the same networks."""
        states: Mapping[str, Any]
        if isinstance(load_path_or_dict, Mapping):
            states = load_path_or_dict
        else:
            loaded = load_from_zip_file(_existing(load_path_or_dict), device="cpu", load_data=False)[1]
            states = cast(Mapping[str, dict], loaded)
        if exact_match and "policy" not in states:
            raise ValueError(f"The parameters have {sorted(states)} but no 'policy'. Pass a get_parameters() result.")
        self._sync_parameters()
        for name, blueprint in vars(self).pop("_saved_optimizers", {}).items():
            own = optimizers.blueprint(recursive_getattr(self, name), self.policy)
            if own["kind"] is not blueprint["kind"] or own["groups"] != blueprint["groups"]:
                with suppress(TypeError):  # One that needs further arguments must not keep the weights from loading.
                    recursive_setattr(self, name, optimizers.rebuilt(blueprint, self.policy))
        for name, state in states.items():
            if name in _TRAINING_STATE and name not in self._get_torch_save_params()[0]:
                continue
            try:
                part = recursive_getattr(self, name)
            except AttributeError as error:
                raise ValueError(f"{self._algorithm} has no part named {name!r}. Leave that key out.") from error
            if isinstance(part, torch.optim.Optimizer):
                optimizers.restore(part, state, self._roles.actor)
            else:
                uncompiled(part).load_state_dict(state, strict=exact_match)

    def save(self, path: SavePath, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None) -> None:
        """Save as SB3 does. If it fails, an earlier file at ``path`` stays whole."""
        archive = io.BytesIO()
        self._keep_statistics()
        self._sync_parameters()
        parts = {name: recursive_getattr(self, name) for name in self._get_torch_save_params()[0]}
        # A user may have replaced an optimizer, and its state is of use only to one of its own kind.
        self._saved_optimizers = {
            name: optimizers.blueprint(part, self.policy)
            for name, part in parts.items()
            if isinstance(part, torch.optim.Optimizer)
        }
        try:
            super().save(archive, exclude, include)
        finally:
            del self._saved_optimizers
        record = self._recipe_class.with_changes(self.recipe).record()
        _write_model(archive, path, {"format_version": FORMAT_VERSION, "algorithm": self._algorithm, "recipe": record})

    @classmethod
    def load(
        cls: type[Model],
        path: SavePath,
        env: GymEnv | None = None,
        device: torch.device | str = "auto",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> Model:
        """Load as SB3 does. Keyword arguments replace saved settings, and ``recipe`` the values that it names."""
        path = _existing(path)
        stamp, saved = _read_settings(path, cls._algorithm)
        arguments.refuse_unknown(cls, kwargs, arguments.argument_names(cls))
        if "stats_window_size" in kwargs:
            kwargs["_stats_window_size"] = kwargs.pop("stats_window_size")
        if "criterion" in kwargs:
            custom_objects = {**(custom_objects or {}), "criterion": kwargs["criterion"]}
        elif "criterion" not in (custom_objects or {}):
            _check_criterion_loads(saved)
        given = {**(custom_objects or {}), **kwargs}
        kwargs |= {name: value for name, value in models.upgraded_settings(stamp, saved).items() if name not in given}
        cls._recipe_class.with_changes(given.get("recipe"))
        kwargs["recipe"] = {**cls._stored_recipe(stamp, saved), **(given.get("recipe") or {})} or None
        env = None if env is None else maybe_make_env(env, 0)
        # SB3 would put every saved tensor on the device, and the running statistics are doubles, which MPS lacks.
        kwargs["_loading_to"] = get_device(device)
        model = super().load(path, env, "cpu", custom_objects, print_system_info, force_reset, **kwargs)
        models.upgrade_state(stamp, model)
        model._hand_on_statistics()
        if given.get("learning_rate") == 0:  # A class that has no rate would not notice.
            model.lr_schedule = ConstantSchedule(0.0)
        return model

    @classmethod
    def _stored_recipe(cls, stamp: Mapping[str, Any], saved: Mapping[str, Any]) -> dict[str, float]:
        """Return the ``recipe`` argument that gives a file's values."""
        today = cls._recipe_class.with_changes(None).record()
        changes = {key: value for key, value in (saved.get("recipe") or {}).items() if not key.startswith(":")}
        recipes.upgraded_changes(cls._algorithm, changes, stamp.get("recipe"), today)
        return cls._recipe_class.changes_in(recipes.upgraded_record(cls._algorithm, stamp.get("recipe"), saved, today))

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), *self._unsaved]

    def __getstate__(self) -> dict[str, object]:
        # The fast sampler holds views of this very model's weights. Log files are opened anew by the next learn.
        state = vars(self) | {"_collector": None, "_starts": None}
        if not self._custom_logger:
            state.pop("_logger", None)
        return state


def _write_model(archive: io.BytesIO, path: SavePath, stamp: dict[str, object]) -> None:
    """Stamp SB3's archive and store it where SB3 would."""
    with zipfile.ZipFile(archive, "a") as opened:
        opened.writestr(FORMAT_ENTRY, json.dumps(stamp))
    if not isinstance(path, str | os.PathLike):
        path.write(archive.getvalue())
        return
    target = Path(path)
    write_atomically(target if target.suffix and not target.is_dir() else Path(f"{target}.zip"), archive.getvalue())


def _existing(path: SavePath) -> SavePath:
    """A model that shares its name with a folder lies beside it, with ``.zip`` added."""
    if isinstance(path, str | os.PathLike) and Path(path).is_dir() and Path(f"{Path(path)}.zip").is_file():
        return Path(f"{Path(path)}.zip")
    return path


def _read_settings(path: SavePath, algorithm: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a saved model's stamp and its serialized settings, if the stamp says that this class can open it."""
    file = open_path(path, "r", suffix="zip")
    try:
        with zipfile.ZipFile(file) as archive:
            if FORMAT_ENTRY not in archive.namelist():
                raise ValueError(f"{path} was not saved by sb3-ev. Load it with the algorithm that saved it.")
            stamp = json.loads(archive.read(FORMAT_ENTRY))
            if stamp["format_version"] > FORMAT_VERSION:
                raise ValueError(
                    f"{path} has model format version {stamp['format_version']}, and this sb3-ev reads "
                    f"up to version {FORMAT_VERSION}. Upgrade sb3-ev to open it."
                )
            if stamp["algorithm"] != algorithm:
                raise ValueError(f"{path} holds a {stamp['algorithm']} model. Open it with {stamp['algorithm']}.load.")
            return stamp, json.loads(archive.read("data"))
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} is not a whole zip file. Give the path of a saved model.") from error
    finally:
        if file is not path:
            file.close()


def _check_criterion_loads(settings: dict[str, object]) -> None:
    """SB3 drops a setting that it cannot unpickle, which would turn a custom criterion into the default."""
    criterion = settings.get("criterion")
    if not isinstance(criterion, dict):
        return
    try:
        pickle.loads(base64.b64decode(criterion[":serialized:"]))
    except (ImportError, AttributeError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"The model's custom criterion cannot be restored ({error}). "
            "Make it importable, or pass criterion=... to load."
        ) from error
