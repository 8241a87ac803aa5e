"""This package compares methods over many seeds, on one task or many. It needs the ``study`` extra."""

from sb3_ev.support.extras import require

require("study", "A study")

from sb3_ev.study.compare import Comparison, compare  # noqa: E402
from sb3_ev.study.methods import Variant  # noqa: E402
from sb3_ev.study.report.figures import plot  # noqa: E402

__all__ = ["Comparison", "Variant", "compare", "plot"]
