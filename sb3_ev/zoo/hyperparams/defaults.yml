# The constructors' own defaults, for any environment.
default:
  policy: auto
  n_timesteps: !!float 1e5
