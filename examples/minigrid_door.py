"""Train on MiniGrid's GoToDoor: python examples/minigrid_door.py [steps]

Rewards are sparse and episodes short, so each batch is large and gets several clipped passes.
With so many episodes of a few steps each, least squares costs much less than an EV criterion.
"""

import sys

from minigrid.wrappers import FlatObsWrapper
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

from sb3_ev import EVPG

# The longest mission has 21 characters. The wrapper's default of 96 would add 2,100 inputs that stay zero.
env = make_vec_env("MiniGrid-GoToDoor-5x5-v0", 8, wrapper_class=FlatObsWrapper, wrapper_kwargs={"maxStrLen": 21})
env = VecNormalize(env, norm_reward=False)
model = EVPG(
    "MlpPolicy",
    env,
    learning_rate=1e-3,
    criterion="a2c",
    n_episodes=256,
    n_epochs=10,
    gamma=0.9,
    ent_coef=0.1,
    discount_steps=False,
    policy_kwargs={"activation_fn": nn.ReLU},
    seed=0,
    verbose=1,
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 500_000)

reward, spread = evaluate_policy(model, env, 200, deterministic=False)
print(f"Evaluation reward: {reward:.2f} +/- {spread:.2f}")
