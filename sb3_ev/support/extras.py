"""Imports of optional dependencies, with an error that names the extra."""

import importlib.util

_PACKAGES = {
    "zoo": ("rl_zoo3", "requests", "seaborn"),
    "study": ("rl_zoo3", "requests", "matplotlib", "pandas", "scipy", "loky", "psutil", "filelock"),
    "onnx": ("onnx", "onnxscript", "onnxruntime"),
    "dask": ("distributed",),
    "contrib": ("sb3_contrib",),
    "minigrid": ("minigrid",),
    "box2d": ("Box2D",),
}


def require(extra: str, purpose: str) -> None:
    missing = [name for name in _PACKAGES[extra] if importlib.util.find_spec(name) is None]
    if missing:
        raise ImportError(
            f"{purpose} needs {', '.join(missing)}. Install sb3-ev's '{extra}' extra: "
            f'in its source folder, pip install ".[{extra}]"'
        )
