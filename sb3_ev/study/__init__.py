"""Comparisons of methods over many seeds, on one task or many. Needs the ``study`` extra."""

from sb3_ev.support.extras import require

require("study", "A study")

try:
    from sb3_ev.study.compare import Comparison, compare
    from sb3_ev.study.methods import Variant
    from sb3_ev.study.report.figures import plot
except ModuleNotFoundError as error:
    raise ImportError(
        f"A study needs {error.name}. Install sb3-ev's 'study' extra: in its source folder, pip install \".[study]\""
    ) from error

__all__ = ["Comparison", "Variant", "compare", "plot"]
