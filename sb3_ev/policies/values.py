"""A policy's value output alone, for a fit that reads the same steps several times."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch
from stable_baselines3.common.policies import BaseModel
from torch import Tensor, nn

from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import as_sequences, evaluate
from sb3_ev.policies.kinds import Policy, is_from_sb3, is_recurrent
from sb3_ev.policies.stock import is_altered

#: Wider features, such as a large one-hot row, are not kept for a whole batch.
_WIDEST_FEATURES = 4096


class ValueFunction:
    """Gives the values of steps that ``prepare`` has read, while only the given parameters change."""

    def __init__(self, policy: Policy, parameters: Sequence[Tensor]) -> None:
        self.policy = policy
        self.parameters = parameters
        # A policy's own methods may disagree, and then the values that count are those of evaluate_actions.
        methods = ("predict_values", "evaluate_actions", "extract_features")
        self._is_stock = is_stock = all(is_from_sb3(getattr(policy, name, None)) for name in methods)
        head = getattr(policy, "value_net", None)
        #: Whether the last layer's bias is known to be added to every value.
        self.can_shift = is_stock and type(head) is nn.Linear and not is_altered(head) and head.bias in set(parameters)
        self._features_are_fixed = (
            is_stock
            and not is_recurrent(type(policy))
            and policy.features_dim <= _WIDEST_FEATURES
            and set(parameters).isdisjoint(policy.vf_features_extractor.parameters())
        )

    def shift(self, amount: float) -> None:
        if amount:
            self.policy.value_net.bias.data += amount

    def scale(self, factor: float) -> None:
        """Multiply every value. That needs ``can_shift``, as ``shift`` does."""
        for parameter in set(self.policy.value_net.parameters()) & set(self.parameters):
            parameter.data *= factor

    def prepare(self, steps: Episodes) -> Episodes:
        """Run the features extractor once, if the fit leaves it alone. On images it is nearly all of the work."""
        if not self._features_are_fixed:
            return steps
        policy = self.policy
        with torch.no_grad():
            features = [
                BaseModel.extract_features(policy, chunk.observations, policy.vf_features_extractor)
                for chunk in steps.chunks(policy)
            ]
        return replace(steps, observations=torch.cat(features))

    def __call__(self, prepared: Episodes) -> Tensor:
        policy = self.policy
        if self._features_are_fixed:
            return policy.value_net(policy.mlp_extractor.forward_critic(cast(Tensor, prepared.observations))).flatten()
        if not self._is_stock:
            return evaluate(policy, prepared).values
        steps, real = as_sequences(policy, prepared)
        states = steps.lstm_states
        state = () if states is None else (tuple(states[1]), states.new_zeros(len(steps.actions)))
        values = policy.predict_values(steps.observations, *state).flatten()
        return values if real is None else values[real]
