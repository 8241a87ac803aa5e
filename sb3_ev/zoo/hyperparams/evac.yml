# EVAC's own defaults, for any environment.
default:
  policy: auto
  n_timesteps: !!float 1e5

# The frames that Zoo's PPO sees.
atari:
  policy: CnnPolicy
  env_wrapper:
    - stable_baselines3.common.atari_wrappers.AtariWrapper
  frame_stack: 4
  n_envs: 8
  n_timesteps: !!float 1e7
