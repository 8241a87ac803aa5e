"""Registers the tasks of other packages with flat observations: sb3-ev compare --gym-packages wide_tasks

Each keeps its own id, so that the commands and the tables name the tasks as their makers do.
"""

import os
from dataclasses import replace

os.environ.setdefault("MUJOCO_GL", "disable")  # Nothing is drawn, and there may be no screen.

import gymnasium as gym
import gymnasium_robotics
import minatar.gym
import shimmy
from gymnasium.envs.registration import WrapperSpec

gym.register_envs(shimmy)
gym.register_envs(gymnasium_robotics)
if "MinAtar/Breakout-v1" not in gym.registry:
    minatar.gym.register_envs()

FLATTEN = WrapperSpec("FlattenObservation", "gymnasium.wrappers:FlattenObservation", {})
for task, spec in list(gym.registry.items()):
    if task.startswith(("dm_control/", "MinAtar/", "PointMaze", "Fetch")):
        gym.registry[task] = replace(spec, additional_wrappers=(FLATTEN,))
