"""Train on Pendulum, evaluate, save and load."""

from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from sb3_ev import EVAC

model = EVAC("MlpPolicy", "Pendulum-v1", tensorboard_log="runs", seed=0)
model.learn(100_000, progress_bar=True)
model.save("runs/pendulum")

model = EVAC.load("runs/pendulum")
reward, spread = evaluate_policy(model, make_vec_env("Pendulum-v1", seed=1))
print(f"Evaluation reward: {reward:.0f} +/- {spread:.0f}")
