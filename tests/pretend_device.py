"""A device with real numbers, on a machine that has none.

Inside ``PretendDevice()``, a tensor that is put on "mps" stays in the CPU's memory with a mark on its storage, and so
does whatever is computed from it. Each call into torch from Python then obeys the strictest rules of CUDA and MPS:

- Marked and unmarked tensors do not mix, but for copies, indices and a CPU scalar.
- A marked tensor gives no NumPy array, and is never float64.
- Random numbers come from a generator of the device's own.
- With cuDNN enabled, an LSTM that ran in evaluation mode has no backward pass.
"""

from contextlib import ExitStack
from unittest.mock import patch

import torch
from torch.autograd.graph import GradientEdge
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("mps", 0)
_RANDOM = {
    "randn",
    "rand",
    "randint",
    "randn_like",
    "randint_like",
    "normal_",
    "exponential_",
    "multinomial",
    "bernoulli",
}
_MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "backward", "__deepcopy__"}


def is_marked(thing):
    return isinstance(thing, torch.Tensor) and getattr(thing.untyped_storage(), "is_marked", False)


def _names_the_device(thing):
    return isinstance(thing, str | torch.device) and str(thing).startswith(DEVICE.type)


def _marked(thing):
    if isinstance(thing, torch.Tensor):
        if thing.dtype == torch.float64:
            raise TypeError("The device has no float64.")
        thing.untyped_storage().is_marked = True
    return thing


def _refuse_backward(_):
    raise RuntimeError("cuDNN's LSTM has no backward pass in evaluation mode.")


class PretendDevice(TorchFunctionMode):
    def __enter__(self):
        self.generator, self._patches = torch.Generator(), ExitStack()
        module = {
            "device_count": lambda: 1,
            "manual_seed": self.generator.manual_seed,
            "get_rng_state": lambda *_: self.generator.get_state(),
            "set_rng_state": lambda state, *_: self.generator.set_state(state),
        }
        self._patches.enter_context(patch.multiple(torch.mps, **module))
        return super().__enter__()

    def __exit__(self, *error):
        self._patches.close()
        return super().__exit__(*error)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, kwargs or {}
        if name == "__get__":
            return self._attribute(function, args[0])
        if name == "grad":  # A gradient lies where its input does.
            pairs = zip(args[1], function(*args, **kwargs), strict=True)
            return tuple(_marked(part) if is_marked(of) or isinstance(of, GradientEdge) else part for of, part in pairs)
        if name in ("to", "cpu", "as_tensor", "tensor"):
            return self._move(function, args, kwargs)
        if name in ("numpy", "__array__") and is_marked(args[0]) and not kwargs.get("force"):
            raise TypeError("A tensor on the device gives no NumPy array.")
        is_there = _names_the_device(kwargs.get("device"))
        if is_there:
            kwargs = kwargs | {"device": "cpu"}
        elif kwargs.get("device") is None:
            tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
            is_there = any(map(is_marked, tensors))
            if name in ("__getitem__", "__setitem__") and is_marked(args[0]):
                tensors = []
            if name in _MAY_MIX:
                return (
                    tree_map(_marked, function(*args))
                    if name == "__deepcopy__" and is_there
                    else function(*args, **kwargs)
                )
            if is_there and any(each.dim() and not is_marked(each) for each in tensors):
                raise RuntimeError(f"{name} got tensors on two devices.")
        if not is_there:
            return function(*args, **kwargs)
        result = self._draw(function, args, kwargs) if name in _RANDOM else function(*args, **kwargs)
        if name == "lstm" and torch.backends.cudnn.enabled and not args[6] and result[0].requires_grad:
            result[0].register_hook(_refuse_backward)
        tree_map(_marked, result)
        return result

    def _attribute(self, getter, tensor):
        if not is_marked(tensor):
            return getter(tensor)
        pretended = {"device": DEVICE, "is_cpu": False}
        name = getattr(getter.__self__, "__name__", None)
        return pretended[name] if name in pretended else _marked(getter(tensor))

    def _move(self, function, args, kwargs):
        source, rest = args[0], [*args[1:], *kwargs.values()]
        places = [each for each in rest if isinstance(each, str | torch.device | torch.Tensor)]
        goes_there = is_marked(source) and function.__name__ != "cpu"
        if places:
            goes_there = _names_the_device(places[0]) or is_marked(places[0])
        args, kwargs = (
            tree_map(lambda each: "cpu" if _names_the_device(each) else each, part) for part in (args[1:], kwargs)
        )
        result = function(source, *args, **kwargs)
        if goes_there != is_marked(result):
            result = result.clone()
        return _marked(result) if goes_there else result

    def _draw(self, function, args, kwargs):
        with torch.random.fork_rng([], device_type="cpu"):
            torch.set_rng_state(self.generator.get_state())
            result = function(*args, **kwargs)
            self.generator.set_state(torch.get_rng_state())
        return result
