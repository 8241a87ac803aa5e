"""Policy gradients over whole episodes for Stable-Baselines3, with empirical-variance baselines."""

from sb3_ev.algorithms import EVAC, EVPG, EVQ, Reinforce
from sb3_ev.baseline.criteria import Estimate, a2c, evm, evs, evv
from sb3_ev.gradients.scores import episode_gradients, gradient_path
from sb3_ev.variance import GradientVariance, GradientVarianceCallback, gradient_variance

__version__ = "0.1.0"

__all__ = [
    "EVAC",
    "EVPG",
    "EVQ",
    "Estimate",
    "GradientVariance",
    "GradientVarianceCallback",
    "Reinforce",
    "a2c",
    "episode_gradients",
    "evm",
    "evs",
    "evv",
    "gradient_path",
    "gradient_variance",
]
