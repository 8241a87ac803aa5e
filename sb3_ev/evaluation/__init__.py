"""This package judges models and rules on scenarios that they share, and that training never drew."""

from sb3_ev.evaluation.comparison import compare_policies
from sb3_ev.evaluation.scenarios import Scenarios

__all__ = ["Scenarios", "compare_policies"]
