"""This module turns a model or a rule into checked actions for a batch of the task's own observations."""

import pkgutil
from collections.abc import Callable
from copy import deepcopy
from operator import itemgetter
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import (
    VecEnv,
    VecFrameStack,
    VecNormalize,
    VecTransposeImage,
    unwrap_vec_normalize,
)
from stable_baselines3.common.vec_env.stacked_observations import StackedObservations

from sb3_ev.policies.episodes import Observations, map_observations
from sb3_ev.policies.kinds import is_maskable, uncompiled
from sb3_ev.rollout.envs.masks import read_masks, require_masks
from sb3_ev.rollout.envs.normalization import known_normalizer, lacks_statistics
from sb3_ev.rollout.envs.resets import layers

#: A stage does what one wrapper did in training. It takes the observations, and which of them start an episode.
_Stage = Callable[[Any, np.ndarray], Any]


def task_env(env: VecEnv) -> VecEnv:
    """Return ``env`` without the outer wrappers that only prepare its observations for a network."""
    preparing = (VecNormalize, VecFrameStack, VecTransposeImage)
    return next(layer for layer in layers(env) if not isinstance(layer, preparing))


def imported(kind: str, name: str) -> Any:
    """Return the function that a command names as ``module:function``."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"The {kind} {name} cannot be imported ({error}). Name it as module:function.") from error


class Actor:
    """An actor plays a model with SB3's ``predict``, or a function from one observation to one action.

    It takes observations as ``task_env(env)`` shows them, and normalizes, stacks and transposes them as the model's
    training did. It keeps each environment's LSTM state, and reads the action masks from ``env``.

    :param subject: what an error calls it, such as ``"The rule"``
    :param env: the environments that it acts in. Their wrappers serve a model that has none of its own.
    """

    def __init__(self, subject: str, policy: Any, env: VecEnv, deterministic: bool = True) -> None:
        self.subject = subject
        self.policy = policy
        self.env = task_env(env)
        self.deterministic = deterministic
        self._is_model = hasattr(policy, "predict")
        if isinstance(policy, type) or not (self._is_model or callable(policy)):
            raise TypeError(
                f"{subject} is {policy!r:.60}. Give a model with SB3's predict method, "
                "or a function from one observation to one action."
            )
        #: This is the model's torch module, or else the policy itself.
        self.network = uncompiled(getattr(policy, "policy", policy))
        self._takes_masks = is_maskable(type(self.network))
        if self._takes_masks:
            require_masks(self.env)
        self._stages = self._find_stages(env) if self._is_model and hasattr(policy, "observation_space") else []
        self._state = None

    def __call__(self, observations: Observations, starts: np.ndarray) -> np.ndarray:
        """Return an action for each environment. One beyond the bounds of a ``Box`` is clipped, as SB3 does.

        :param starts: for each environment, whether its observation is the first of an episode
        """
        if self._is_model:
            return self._checked(self._predict(observations, starts))
        # A rule gets a copy, since it may keep or change what it is given.
        copied = map_observations(np.array, observations)
        rows = [map_observations(itemgetter(index), copied) for index in range(len(starts))]
        return self._checked([self.policy(row) for row in rows])

    def _predict(self, observations: Observations, starts: np.ndarray) -> np.ndarray:
        for stage in self._stages:
            observations = stage(observations, starts)
        masks = {"action_masks": read_masks(self.env, list(range(len(starts))))} if self._takes_masks else {}
        actions, self._state = self.policy.predict(
            observations, state=self._state, episode_start=starts, deterministic=self.deterministic, **masks
        )
        return actions

    def _checked(self, answers: Any) -> np.ndarray:
        space: Any = self.env.action_space
        shape = (self.env.num_envs, *space.shape)
        try:
            actions = np.asarray(answers, float)
        except (TypeError, ValueError):
            raise self._refusal(answers, "is not an array of numbers") from None
        # A plain number stands for an array of one, and the other way round.
        if actions.shape != shape and actions.squeeze().shape != np.empty(shape).squeeze().shape:
            raise self._refusal(answers, f"has the shape {actions.shape[1:]} in place of {space.shape}")
        actions = actions.reshape(shape)
        if isinstance(space, spaces.Box):
            is_valid = np.isfinite(actions)
            actions = actions.clip(space.low, space.high)
        else:
            n_choices = 2 if isinstance(space, spaces.MultiBinary) else getattr(space, "nvec", None)
            is_valid = (actions >= 0) & (actions < (space.n if n_choices is None else n_choices))
            is_valid &= actions == actions.round()
        if not is_valid.all():
            first = np.argwhere(~is_valid)[0, 0]
            problem = "holds NaN or infinity" if isinstance(space, spaces.Box) else "is none of the choices"
            raise self._refusal(answers[first:], problem)
        # In training a Box of integers gets fractions too, so they are not rounded here.
        has_fractions = isinstance(space, spaces.Box) and space.dtype != np.float32 and (actions % 1).any()
        return actions if has_fractions else actions.astype(space.dtype)

    def _refusal(self, answers: Any, problem: str) -> ValueError:
        return ValueError(
            f"{self.subject} returned {next(iter(answers), None)!r:.80}, which {problem}. "
            f"It must return one action of {self.env.action_space} for one observation."
        )

    def _find_stages(self, env: VecEnv) -> list[_Stage]:
        model = self.policy
        if model.action_space != self.env.action_space:
            raise self._other_space("action", model.action_space, self.env.action_space)
        trained_in = model.get_env() if isinstance(model, BaseAlgorithm) else None
        wrappers = [layer for each in (trained_in, env) if each for layer in reversed(list(layers(each)))]
        normalizer = self._find_normalizer(env)
        if normalizer and normalizer.venv:
            normalizer = deepcopy(normalizer)  # The copy stays as it is, whatever happens to the live wrapper.
        space = self.env.observation_space
        stages = []
        for layer in [*wrappers, None]:
            if normalizer and _layout(space) == _layout(normalizer.observation_space):
                stages.append(_stateless(normalizer.normalize_obs))
                normalizer = None
            is_wanted = _layout(space) != _layout(model.observation_space)
            is_reshaping = isinstance(layer, VecFrameStack | VecTransposeImage)
            if is_wanted and is_reshaping and _layout(space) == _layout(vars(layer)["venv"].observation_space):
                stages.append(_stage_of(layer, env.num_envs))
                space = vars(layer)["observation_space"]
        if normalizer or _layout(space) != _layout(model.observation_space):
            raise self._other_space("observation", model.observation_space, self.env.observation_space)
        return stages

    def _find_normalizer(self, env: VecEnv) -> VecNormalize | None:
        model = self.policy
        given = unwrap_vec_normalize(env)
        if not isinstance(model, BaseAlgorithm):
            return given
        own = known_normalizer(model)
        if own and not lacks_statistics(model, own):
            return own
        # The file of an off-policy model does not tell how it was trained.
        is_unknown = not isinstance(model, OnPolicyAlgorithm) and not model.get_env()
        if not (own or is_unknown or lacks_statistics(model, None)):
            return None
        if lacks_statistics(model, given):
            raise ValueError(
                f"{self.subject} was trained under VecNormalize, and neither it nor this environment has those "
                "statistics. Load the model with env=VecNormalize.load(path, env)."
            )
        return given

    def _other_space(self, kind: str, own: spaces.Space, found: spaces.Space) -> ValueError:
        return ValueError(
            f"{self.subject} was made for the {kind} space {own}, and this environment has {found}. "
            "Give the environment that it was trained on, with the same wrappers."
        )


def _layout(space: spaces.Space) -> object:
    """Return a space without the bounds of a Box, which a network never reads and which other days may widen."""
    if isinstance(space, spaces.Dict):
        return {key: _layout(entry) for key, entry in space.items()}
    return space.shape if isinstance(space, spaces.Box) else space


def _stateless(function: Callable[[Any], Any]) -> _Stage:
    return lambda observations, _: function(observations)


def _stage_of(layer: Any, n_envs: int) -> _Stage:
    if isinstance(layer, VecTransposeImage):
        return _stateless(layer.transpose_observations)
    trained = layer.stacked_obs
    parts = getattr(trained, "sub_stacked_observations", trained)
    order: Any = map_observations(lambda part: "first" if part.channels_first else "last", parts)
    stack = StackedObservations(n_envs, trained.n_stack, trained.observation_space, order)

    def stacked(observations: Any, starts: np.ndarray) -> Any:
        # SB3 warns unless each ended episode has a last observation, which nothing reads here.
        infos = [{"terminal_observation": map_observations(itemgetter(0), observations)} for _ in starts]
        return stack.update(observations, starts, infos)[0]

    return stacked
