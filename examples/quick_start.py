"""Train on CartPole, evaluate, save and load."""

from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from sb3_ev import EVPG

model = EVPG("MlpPolicy", "CartPole-v1", criterion="evv", tensorboard_log="runs", seed=0)
model.learn(100_000, progress_bar=True)
model.save("runs/cartpole")

model = EVPG.load("runs/cartpole")
reward, spread = evaluate_policy(model, make_vec_env("CartPole-v1", seed=1))
print(f"Evaluation reward: {reward:.0f} +/- {spread:.0f}")
