"""This module writes an ONNX file, once onnxruntime has shown that it acts as the model does."""

import io
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr
from copy import copy, deepcopy
from importlib.metadata import version
from itertools import takewhile
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecEnv, VecNormalize
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn.functional import linear
from torch.torch_version import TorchVersion

from sb3_ev.policies.evaluation import evaluation_mode
from sb3_ev.policies.kinds import Policy, is_from_sb3, is_maskable, is_recurrent, uncompiled
from sb3_ev.policies.spaces import choice_counts
from sb3_ev.rollout.envs.normalization import known_normalizer, lacks_statistics
from sb3_ev.rollout.envs.resets import layers
from sb3_ev.support.extras import require
from sb3_ev.support.files import with_suffix, write_atomically
from sb3_ev.support.generators import keeping_torch_generators

_OPSET = 18
#: Earlier releases write a network that branches wrongly, or cannot write an LSTM.
_OLDEST = {"torch": "2.10", "onnxscript": "0.6.1"}
#: The file is traced on a few rows and checked on more, so that a fixed batch size shows.
_TRACED_ROWS = 3
_CHECKED_ROWS = 32
#: Rounding may break a near tie between two discrete actions either way.
_ALLOWED_MISSES = 1
_LIBRARIES = ("torch", "stable_baselines3", "sb3_contrib")

Inputs = dict[str, np.ndarray]
OBSERVATION = "observation"
ACTION = "action"
MASKS = "action_masks"
STATES = ["hidden", "cell"]
NEXT_STATES = ["next_hidden", "next_cell"]


def export_onnx(
    model: BaseAlgorithm, path: str | os.PathLike[str], *, vec_normalize: VecNormalize | Literal[False] | None = None
) -> Path:
    """Write an ONNX file that does what ``predict(deterministic=True)`` does. It needs the ``onnx`` extra.

    The input is ``observation``, or one for each key of a ``Dict``, and the output is ``action``. All have a batch axis
    first. A maskable policy also takes ``action_masks``. An LSTM also takes ``hidden`` and ``cell``, shaped (layers,
    batch, units) and zero at an episode's start, and gives ``next_hidden`` and ``next_cell``.

    :param model: one of ours, or another SB3 or sb3-contrib model. It does not change.
    :param path: the file to write. It gets ``.onnx`` unless it ends in that.
    :param vec_normalize: the statistics to build in, so that the file takes raw observations. None takes the
        model's own, and False leaves them out.
    :return: the file's path
    """
    require("onnx", "export_onnx")
    for name, oldest in _OLDEST.items():
        if TorchVersion(version(name)) < oldest:
            raise ImportError(
                f"export_onnx needs {name} {oldest} or later, and {version(name)} may write a wrong file. "
                f'Upgrade it: pip install "{name}>={oldest}"'
            )
    if not isinstance(model, BaseAlgorithm):
        raise TypeError(f"export_onnx takes a model, such as EVAC.load(path), not a {type(model).__name__}.")
    target = Path(path)
    if target.is_dir() or target.suffix == ".zip":
        raise ValueError(f"{target} names a folder or a saved model. Name a file of its own, such as policy.onnx.")
    policy = uncompiled(model.policy)
    normalizer = _normalizer(model, vec_normalize)
    _check_policy(policy)
    with keeping_torch_generators(model.device), evaluation_mode(policy), torch.no_grad():
        actor = Actor(policy, normalizer).eval()
        inputs = _example_inputs(actor, normalizer)
        content = _serialized(actor, inputs)
        _check_against_predict(content, model, actor, normalizer, inputs)
    target = with_suffix(target, ".onnx")
    write_atomically(target, content)
    return target


def by_key(thing: Any) -> dict[str, Any]:
    """Return the entries of a Dict space, or of observations or statistics like it. Any other is its own only entry."""
    return dict(thing.items()) if isinstance(thing, dict | spaces.Dict) else {OBSERVATION: thing}


class Actor(nn.Module):
    """The actor is all of ``predict(deterministic=True)``, from ``input_names`` to ``output_names``."""

    def __init__(self, policy: Policy, normalizer: VecNormalize | None) -> None:
        super().__init__()
        self.policy = _cpu_copy(policy)
        self.is_maskable = is_maskable(type(policy))
        self.is_recurrent = is_recurrent(type(policy))
        self.keys = list(by_key(policy.observation_space))
        statistics = by_key(normalizer.obs_rms) if normalizer else {}
        self.scalers = nn.ModuleList(
            _Normalize(statistics[key], normalizer) if normalizer and key in statistics else nn.Identity()
            for key in self.keys
        )
        extras = [MASKS] * self.is_maskable + STATES * self.is_recurrent
        self.output_names = [ACTION, *NEXT_STATES * self.is_recurrent]
        taken = {*extras, *self.output_names}
        self.input_names = [f"{OBSERVATION}.{key}" if key in taken else key for key in self.keys] + extras
        if self.is_recurrent:
            vars(self.policy)["_process_sequence"] = _lstm_step

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        policy = self.policy
        extras = inputs[len(self.keys) :]
        entries = {key: scale(entry) for key, scale, entry in zip(self.keys, self.scalers, inputs, strict=False)}
        observations = entries if isinstance(policy.observation_space, spaces.Dict) else entries[OBSERVATION]
        states = ()
        if self.is_recurrent:
            starts = torch.zeros_like(extras[0][0, :, 0])
            actions, states = policy._predict(
                observations, lstm_states=extras, episode_starts=starts, deterministic=True
            )
        elif self.is_maskable:
            actions = policy._predict(observations, deterministic=True, action_masks=extras[0])
        else:
            actions = policy._predict(observations, deterministic=True)
        space = policy.action_space
        actions = actions.reshape(-1, *space.shape)
        if isinstance(space, spaces.Box):
            low, high = (torch.tensor(bound, dtype=actions.dtype) for bound in (space.low, space.high))
            actions = low + (actions + 1) / 2 * (high - low) if policy.squash_output else actions.clamp(low, high)
        return actions, *states


class _Normalize(nn.Module):
    """This layer scales in double precision, since a float would round away a small spread about a large mean."""

    mean: Tensor
    std: Tensor

    def __init__(self, statistics: RunningMeanStd, normalizer: VecNormalize) -> None:
        super().__init__()
        self.register_buffer("mean", torch.tensor(statistics.mean, dtype=torch.float64))
        self.register_buffer("std", torch.tensor(np.sqrt(statistics.var + normalizer.epsilon), dtype=torch.float64))
        self.clip = float(normalizer.clip_obs)

    def forward(self, observations: Tensor) -> Tensor:
        return ((observations.double() - self.mean) / self.std).float().clamp(-self.clip, self.clip)


def _lstm_step(
    features: Tensor, states: tuple[Tensor, Tensor], starts: Tensor, lstm: nn.LSTM
) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """Take one step of each row. sb3-contrib's own branches on the episode starts, which a graph cannot do."""
    hiddens = []
    cells = []
    for hidden, cell, weights in zip(*states, lstm.all_weights, strict=True):
        biases = weights[2:4] if lstm.bias else (None, None)
        gates = linear(features, weights[0], biases[0]) + linear(hidden, weights[1], biases[1])
        admit, forget, candidate, emit = gates.chunk(4, 1)
        cells.append(forget.sigmoid() * cell + admit.sigmoid() * candidate.tanh())
        features = emit.sigmoid() * cells[-1].tanh()
        hiddens.append(features)
    return features, (torch.stack(hiddens), torch.stack(cells))


def _cpu_copy(policy: Policy) -> Any:
    """Return a copy without the optimizers and the graphs of the last pass, which ``deepcopy`` refuses."""
    stand_ins: dict[int, object] = {}
    for module in policy.modules():
        for name, value in vars(module).items():
            if isinstance(value, torch.optim.Optimizer):
                stand_ins[id(value)] = None
            elif isinstance(value, Tensor) and not value.is_leaf:
                stand_ins[id(value)] = value.detach().clone()
            elif name == "action_dist":
                stand_ins[id(value)] = copy(value)
    twin = deepcopy(policy, stand_ins).cpu().requires_grad_(False)
    twin.set_training_mode(False)
    return twin


def _normalizer(model: BaseAlgorithm, given: object) -> VecNormalize | None:
    if given is False:
        return None
    normalizer = known_normalizer(model) if given is None else given
    if not isinstance(normalizer, VecNormalize | None):
        raise TypeError(f"vec_normalize must be a VecNormalize, None or False, not {given!r}. Use VecNormalize.load.")
    if lacks_statistics(model, normalizer):
        raise ValueError(
            "This model was trained under VecNormalize, and those statistics are missing. Pass "
            "vec_normalize=VecNormalize.load(...), or vec_normalize=False for a file that takes normalized inputs."
        )
    if normalizer is None or not normalizer.norm_obs:
        return None
    if given is None and model.env is not None and model.get_vec_normalize_env():
        _refuse_outer_wrappers(model.env)
    shapes = {key: space.shape for key, space in by_key(model.observation_space).items()}
    for key, statistics in by_key(normalizer.obs_rms).items():
        if statistics.mean.shape != shapes.get(key):
            raise ValueError(
                f"VecNormalize holds statistics of shape {statistics.mean.shape} for {key!r}, and the policy reads "
                f"{shapes}. A wrapper after it, such as VecFrameStack, cannot be exported. Pass vec_normalize=False, "
                "and apply both to the file's input."
            )
    return normalizer


def _refuse_outer_wrappers(env: VecEnv) -> None:
    """Nobody could apply a wrapper between the file's statistics and its network."""
    for layer in takewhile(lambda each: not isinstance(each, VecNormalize), layers(env)):
        if not is_from_sb3(type(layer)):
            raise ValueError(
                f"{type(layer).__name__} lies outside VecNormalize, and cannot be exported. If it changes the "
                "observations, pass vec_normalize=False and apply both to the file's input. If it does not, pass "
                "vec_normalize=model.get_vec_normalize_env()."
            )


def _check_policy(policy: torch.nn.Module) -> None:
    for name, parameter in policy.named_parameters():
        if not parameter.isfinite().all():
            raise ValueError(f"The policy's {name} holds NaN or infinity. Export a checkpoint from before it diverged.")
    lstm = getattr(policy, "lstm_actor", None)
    for option in ("bidirectional", "proj_size", "batch_first"):
        if getattr(lstm, option, False):
            raise ValueError(f"An LSTM with {option} cannot be exported. Train without it in lstm_kwargs.")


def _example_inputs(actor: Actor, normalizer: VecNormalize | None) -> Inputs:
    generator = np.random.default_rng(0)
    policy = actor.policy
    statistics = by_key(normalizer.obs_rms) if normalizer else {}
    # VecNormalize declares floats for an image that it scales, and the file gets the image itself.
    raw = by_key(getattr(normalizer, "old_obs", {}))
    rows: list[np.ndarray] = []
    drawn: np.ndarray
    for key, space in by_key(policy.observation_space).items():
        is_bytes = key in statistics and key in raw and raw[key].dtype == np.uint8
        shape = (_CHECKED_ROWS, *space.shape)
        if key in statistics:
            drawn = generator.normal(statistics[key].mean, np.sqrt(statistics[key].var), shape)
        elif not isinstance(space, spaces.Box):
            drawn = generator.integers(2 if isinstance(space, spaces.MultiBinary) else choice_counts(space), size=shape)
        else:
            drawn = generator.normal(0, 1 if space.dtype.kind == "f" else 100, shape).clip(space.low, space.high)
        rows.append(drawn.clip(0, 255).astype(np.uint8) if is_bytes else drawn.astype(space.dtype))
    if actor.is_maskable:
        draws = [generator.random((_CHECKED_ROWS, count)) for count in choice_counts(policy.action_space)]
        rows.append(np.hstack([draw >= np.median(draw, 1, keepdims=True) for draw in draws]))
    if actor.is_recurrent:
        n_layers, _, n_units = policy.lstm_hidden_state_shape
        rows.extend(generator.uniform(-1, 1, (2, n_layers, _CHECKED_ROWS, n_units)).astype(np.float32))
    return dict(zip(actor.input_names, rows, strict=True))


def _serialized(actor: Actor, inputs: Inputs) -> bytes:
    from onnx_ir.passes.common import NameFixPass

    axes = {name: int(actor.is_recurrent and name in STATES) for name in inputs}
    traced = tuple(torch.tensor(rows.take(range(_TRACED_ROWS), axes[name])) for name, rows in inputs.items())
    try:
        with _tracing():
            program = torch.onnx.export(
                actor,
                traced,
                output_names=actor.output_names,
                dynamic_shapes=(tuple({axis: "batch"} for axis in axes.values()),),
                opset_version=_OPSET,
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().splitlines()[0]
        raise ValueError(
            f"{_describe(actor)} cannot be exported: {cause}\nIts forward pass must use torch's operations alone, "
            "with no NumPy and no branch on a tensor's values."
        ) from error
    assert program is not None
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # Stack traces, with the paths of this computer.
    # A key such as "linear" may be the name of a value inside the graph, and that value must then give way.
    for value, name in zip(program.model.graph.inputs, actor.input_names, strict=True):
        value.name = name
    NameFixPass()(program.model)
    return program.model_proto.SerializeToString()


@contextmanager
def _tracing() -> Iterator[None]:
    """Silence torch, and switch off the distributions' checks of their arguments, which branch on values."""
    with ExitStack() as stack:
        stack.callback(Distribution.set_default_validate_args, Distribution._validate_args)
        Distribution.set_default_validate_args(False)
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.ERROR)
        stack.enter_context(redirect_stderr(io.StringIO()))
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore")
        yield


def _check_against_predict(
    content: bytes, model: Any, actor: Actor, normalizer: VecNormalize | None, inputs: Inputs
) -> None:
    import onnxruntime

    entries = dict(zip(actor.keys, inputs.values(), strict=False))
    observations = entries if isinstance(model.observation_space, spaces.Dict) else entries[OBSERVATION]
    extras: dict[str, object] = {MASKS: inputs[MASKS]} if actor.is_maskable else {}
    if actor.is_recurrent:
        extras["state"] = tuple(inputs[name] for name in STATES)
    seen = normalizer.normalize_obs(observations) if normalizer else observations
    expected = model.predict(seen, deterministic=True, **extras)[0]
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 4
    try:
        actions = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"]).run(None, inputs)[0]
    except Exception as error:  # onnxruntime's errors have no base class of their own.
        raise ValueError(f"{_describe(actor)} gives a file that onnxruntime cannot run: {error}") from error
    agree = np.isclose(actions, expected, rtol=1e-3, atol=1e-3 * np.abs(expected).max())
    n_misses = np.count_nonzero(~agree.reshape(_CHECKED_ROWS, -1).all(1))
    if n_misses > _ALLOWED_MISSES:
        raise ValueError(
            f"{_describe(actor)} cannot be exported: the file differs from {type(model).__name__}.predict on "
            f"{n_misses} of {_CHECKED_ROWS} observations. Move what a custom predict adds into the policy's _predict, "
            "and draw no random numbers there."
        )


def _describe(actor: Actor) -> str:
    """Return the policy's class, and those of its parts that are the user's own."""
    classes = dict.fromkeys(type(module) for module in actor.policy.modules() if module is not actor.policy)
    own = [each.__name__ for each in classes if each.__module__.split(".")[0] not in _LIBRARIES]
    return type(actor.policy).__name__ + (f" with {', '.join(own)}" if own else "")
