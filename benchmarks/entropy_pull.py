"""How much harder the true entropy pulls than the authors' term: python benchmarks/entropy_pull.py

Both are taken at the paper's untrained policies, on the states of 20 episodes, as exact means over the actions.
"""

import gymnasium as gym
import numpy as np
import torch
from minigrid.wrappers import FlatObsWrapper

from sb3_ev import Reinforce

NETS = {"net_arch": [128], "activation_fn": torch.nn.ReLU, "ortho_init": False}
TASKS = {
    "Acrobot": lambda: gym.make("Acrobot-v1"),
    "LunarLander": lambda: gym.make("LunarLander-v3", max_episode_steps=200),
    "GoToDoor": lambda: FlatObsWrapper(gym.make("MiniGrid-GoToDoor-5x5-v0")),
    "Unlock": lambda: FlatObsWrapper(gym.make("MiniGrid-Unlock-v0")),
}


def pull_ratios(env: gym.Env, seed: int) -> tuple[float, float]:
    """Of the gradients' norms: step for step, and with the weight gamma^t that only the true entropy has."""
    model = Reinforce("MlpPolicy", env, 0, n_episodes=20, policy_kwargs=NETS, seed=seed).learn(1)
    buffer = model.rollout_buffer
    choices = model.policy.get_distribution(torch.as_tensor(buffer.observations)).distribution

    def pull(term: torch.Tensor) -> float:
        parts = torch.autograd.grad(term, list(model.policy.parameters()), retain_graph=True, materialize_grads=True)
        return torch.cat([part.flatten() for part in parts]).norm().item()

    sampled = pull((choices.probs.detach() * -choices.probs * choices.logits).sum())
    discounted = choices.entropy() * torch.as_tensor(model.gamma**buffer.times)
    return pull(choices.entropy().sum()) / sampled, pull(discounted.sum()) / sampled


if __name__ == "__main__":
    torch.set_num_threads(1)
    for task, make_env in TASKS.items():
        per_step, per_episode = np.median([pull_ratios(make_env(), seed) for seed in range(5)], axis=0)
        print(f"{task}: {per_step:.3g} times per step, {per_episode:.3g} times per episode (medians of 5 seeds)")
