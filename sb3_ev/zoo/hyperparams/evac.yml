# EVAC's own defaults, for any other environment.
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

# These two aim at the final reward. Their gain over the defaults is unmeasured.
Hopper-v5:
  policy: MlpPolicy
  n_timesteps: !!float 1e6
  normalize: "dict(norm_reward=False)"
  gae_lambda: 0.94
  restarts: true

HalfCheetah-v5:
  policy: MlpPolicy
  policy_kwargs: "dict(net_arch=[128, 128], activation_fn=nn.ReLU, log_std_init=-1.3)"
  n_timesteps: !!float 1e6
  n_envs: 4
  normalize: "dict(norm_reward=False)"
  gamma: 0.993
  gae_lambda: 0.85
  ent_coef: 0.006
