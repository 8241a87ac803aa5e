# The constructors' own defaults, for any environment.
default:
  policy: MlpPolicy
  n_timesteps: !!float 1e5
