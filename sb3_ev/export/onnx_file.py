"""Writing an ONNX file, once onnxruntime has shown that it acts as the model does."""

import io
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize
from torch.distributions import Distribution
from torch.torch_version import TorchVersion

from sb3_ev.export.actor import MASKS, OBSERVATION, STATES, Actor, by_key
from sb3_ev.policies.evaluation import evaluation_mode
from sb3_ev.policies.kinds import uncompiled
from sb3_ev.policies.spaces import choice_counts
from sb3_ev.rollout.envs.normalization import known_normalizer, lacks_statistics
from sb3_ev.support.files import with_suffix, write_atomically
from sb3_ev.support.generators import keeping_torch_generators

_OPSET = 18
#: Earlier releases write a network that branches wrongly, or cannot write an LSTM.
_OLDEST = {"torch": "2.10", "onnxscript": "0.6.1"}
#: The file is traced on a few rows and checked on more, so that a fixed batch size shows.
_TRACED_ROWS, _CHECKED_ROWS = 3, 32
#: Rounding may break a near tie between two discrete actions either way.
_ALLOWED_MISSES = 1
_LIBRARIES = ("torch", "stable_baselines3", "sb3_contrib")

Inputs = dict[str, np.ndarray]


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
    if missing := [name for name in ("onnx", "onnxscript", "onnxruntime") if find_spec(name) is None]:
        raise ImportError(
            f"export_onnx needs {', '.join(missing)}. Install sb3-ev's 'onnx' extra: "
            'in its source folder, pip install ".[onnx]"'
        )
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
    policy, normalizer = uncompiled(model.policy), _normalizer(model, vec_normalize)
    _check_policy(policy)
    with keeping_torch_generators(model.device), evaluation_mode(policy), torch.no_grad():
        actor = Actor(policy, normalizer).eval()
        inputs = _example_inputs(actor, normalizer)
        content = _serialized(actor, inputs)
        _check_against_predict(content, model, actor, normalizer, inputs)
    target = with_suffix(target, ".onnx")
    write_atomically(target, content)
    return target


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
    shapes = {key: space.shape for key, space in by_key(model.observation_space).items()}
    for key, statistics in by_key(normalizer.obs_rms).items():
        if statistics.mean.shape != shapes.get(key):
            raise ValueError(
                f"VecNormalize holds statistics of shape {statistics.mean.shape} for {key!r}, and the policy reads "
                f"{shapes}. A wrapper after it, such as VecFrameStack, cannot be exported. Pass vec_normalize=False, "
                "and apply both to the file's input."
            )
    return normalizer


def _check_policy(policy: torch.nn.Module) -> None:
    for name, parameter in policy.named_parameters():
        if not parameter.isfinite().all():
            raise ValueError(f"The policy's {name} holds NaN or infinity. Export a checkpoint from before it diverged.")
    lstm = getattr(policy, "lstm_actor", None)
    for option in ("bidirectional", "proj_size", "batch_first"):
        if getattr(lstm, option, False):
            raise ValueError(f"An LSTM with {option} cannot be exported. Train without it in lstm_kwargs.")


def _example_inputs(actor: Actor, normalizer: VecNormalize | None) -> Inputs:
    generator, policy = np.random.default_rng(0), actor.policy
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
    """Distributions do not check their arguments, which branches on values, and torch keeps its notes to itself."""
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
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    try:
        actions = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"]).run(None, inputs)[0]
    except Exception as error:  # onnxruntime's errors have no base class of their own.
        raise ValueError(f"{_describe(actor)} gives a file that onnxruntime cannot run: {error}") from error
    agree = np.isclose(actions, expected, rtol=1e-3, atol=1e-3 * np.abs(expected).max())
    if (n_misses := np.count_nonzero(~agree.reshape(_CHECKED_ROWS, -1).all(1))) > _ALLOWED_MISSES:
        raise ValueError(
            f"{_describe(actor)} cannot be exported: the file differs from {type(model).__name__}.predict on "
            f"{n_misses} of {_CHECKED_ROWS} observations. Move what a custom predict adds into the policy's _predict, "
            "and draw no random numbers there."
        )


def _describe(actor: Actor) -> str:
    """The policy's class, and those of its parts that are the user's own."""
    classes = dict.fromkeys(type(module) for module in actor.policy.modules() if module is not actor.policy)
    own = [each.__name__ for each in classes if each.__module__.split(".")[0] not in _LIBRARIES]
    return type(actor.policy).__name__ + (f" with {', '.join(own)}" if own else "")
