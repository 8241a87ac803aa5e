"""This package measures the gradient's variance, with the model's own baseline or with several side by side."""

from sb3_ev.variance.comparison import compare_baselines
from sb3_ev.variance.probe import GradientVariance, GradientVarianceCallback, gradient_variance

__all__ = ["GradientVariance", "GradientVarianceCallback", "compare_baselines", "gradient_variance"]
