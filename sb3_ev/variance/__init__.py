"""Measuring the gradient's variance on fresh episodes: with the model's own baseline, or with several side by side."""

from sb3_ev.variance.callback import GradientVarianceCallback
from sb3_ev.variance.comparison import compare_baselines
from sb3_ev.variance.probe import GradientVariance, gradient_variance

__all__ = ["GradientVariance", "GradientVarianceCallback", "compare_baselines", "gradient_variance"]
