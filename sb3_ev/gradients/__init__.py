"""Per-episode policy gradients, differentiable in the step weights."""
