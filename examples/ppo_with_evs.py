"""SB3's PPO, with its value net fitted by the stepwise empirical variance in place of least squares."""

import sys

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy

from sb3_ev import evs, make_estimate


class EVsPPO(PPO):
    def _setup_model(self):
        super()._setup_model()
        self.vf_coef = 0  # PPO's own loss now leaves the value net alone.
        critic = [*self.policy.mlp_extractor.value_net.parameters(), *self.policy.value_net.parameters()]
        self.value_optimizer = torch.optim.Adam(critic, lr=self.lr_schedule(1))

    def train(self):
        # The value net goes first, while the policy is still the one that played.
        for _ in range(self.n_epochs):
            for batch in self.rollout_buffer.get(self.batch_size):
                advantages = batch.returns - self.policy.predict_values(batch.observations).flatten()
                # evs looks at single steps, so each shuffled step can count as an episode.
                lengths = [1] * len(advantages)
                loss = evs(make_estimate(self.policy, batch.observations, batch.actions, advantages, lengths))
                self.value_optimizer.zero_grad()
                loss.backward()
                self.value_optimizer.step()
        super().train()

    def _get_torch_save_params(self):
        return ["policy", "policy.optimizer", "value_optimizer"], []


if __name__ == "__main__":
    model = EVsPPO("MlpPolicy", "CartPole-v1", seed=0).learn(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000)
    print(f"Evaluation reward: {evaluate_policy(model, model.get_env())[0]:.0f}")
