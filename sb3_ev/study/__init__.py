"""Comparisons of methods over many seeds. Needs the ``study`` extra."""

from sb3_ev.support.extras import require

require("study", "A study")

from sb3_ev.study.compare import Comparison, compare  # noqa: E402
from sb3_ev.study.figures import plot  # noqa: E402

__all__ = ["Comparison", "compare", "plot"]
