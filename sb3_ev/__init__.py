"""Policy gradients for Stable-Baselines3, with empirical-variance baselines."""

from sb3_ev.algorithms import EVAC, EVPG, EVQ, Reinforce
from sb3_ev.baseline.criteria import Estimate, a2c, evm, evs, evv
from sb3_ev.baseline.estimator import make_estimate
from sb3_ev.evaluation import Scenarios, compare_policies
from sb3_ev.export import export_onnx
from sb3_ev.gradients.scores import episode_gradients, gradient_path
from sb3_ev.variance import GradientVariance, GradientVarianceCallback, compare_baselines, gradient_variance

__version__ = "0.2.0"

__all__ = [
    "EVAC",
    "EVPG",
    "EVQ",
    "Estimate",
    "GradientVariance",
    "GradientVarianceCallback",
    "Reinforce",
    "Scenarios",
    "a2c",
    "compare_baselines",
    "compare_policies",
    "episode_gradients",
    "evm",
    "evs",
    "evv",
    "export_onnx",
    "gradient_path",
    "gradient_variance",
    "make_estimate",
]
