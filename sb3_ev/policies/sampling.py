"""Action sampling through the policy's own ``forward``. It takes any policy."""

import numpy as np
import torch
from torch import Tensor

from sb3_ev.policies.distributions import ActionDistributions
from sb3_ev.policies.episodes import Episodes, Observations, as_tensors
from sb3_ev.policies.evaluation import explaining_nan
from sb3_ev.policies.kinds import Policy, extra_inputs, initial_lstm_states
from sb3_ev.support.checks import check_finite


class Sampler:
    """Draws one action for each of some environments, and keeps their LSTM states."""

    def __init__(self, policy: Policy, n_envs: int, path: str) -> None:
        self.policy = policy
        self.path = path
        #: Laid out as ``initial_lstm_states`` is, with a row for each environment. None without an LSTM.
        self.lstm_states = initial_lstm_states(policy, n_envs)
        #: The LSTM states that the latest actions were drawn from.
        self.previous_lstm_states = self.lstm_states

    def sample(self, indices: np.ndarray, observations: Observations, masks: np.ndarray | None) -> np.ndarray:
        check_finite("observation", observations)
        lstm_states = None if self.lstm_states is None else self.lstm_states[:, :, :, indices]
        # A callback may have switched modes since the last step.
        if self.policy.training:
            self.policy.set_training_mode(False)
        inputs = extra_inputs(len(indices), masks, lstm_states)
        with torch.no_grad(), explaining_nan():
            actions, *outputs = self.policy(as_tensors(observations, self.policy.device), **inputs)
        if self.lstm_states is not None:
            self.previous_lstm_states = self.lstm_states.clone()
            self.lstm_states[:, :, :, indices] = torch.stack([torch.stack(states) for states in outputs[-1]])
        return actions.cpu().numpy()

    def distribution_parameters(self, steps: Episodes) -> Tensor:
        """What the policy would do at some states, as ``ActionDistributions.flat`` gives it. It takes no LSTM."""
        with torch.no_grad():
            return torch.cat([ActionDistributions(self.policy, chunk).flat() for chunk in steps.chunks(self.policy)])

    def end_episode(self, index: int) -> None:
        if self.lstm_states is not None:
            self.lstm_states[:, :, :, index] = 0

    def is_stale(self) -> bool:
        """Whether the policy has changed in a way that this sampler would not follow."""
        return False
