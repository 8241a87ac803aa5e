"""Measuring the gradient's variance on fresh episodes."""

from sb3_ev.variance.callback import GradientVarianceCallback
from sb3_ev.variance.probe import GradientVariance, gradient_variance

__all__ = ["GradientVariance", "GradientVarianceCallback", "gradient_variance"]
