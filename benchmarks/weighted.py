"""Least squares with the one weight that the EV criteria get from the gradient's own gamma^t."""

import torch

#: The paper's discount on every task.
GAMMA = 0.99


def least_squares(estimate):
    times = torch.cat([torch.arange(length) for length in estimate.lengths])
    return (GAMMA ** (2 * times) * estimate.advantages.square()).sum() / len(estimate.lengths)
