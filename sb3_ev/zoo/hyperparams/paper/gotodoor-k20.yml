# The settings of Kaledin, Golubev and Belomestny for GoToDoor, K = 20.
MiniGrid-GoToDoor-5x5-v0:
  policy: MlpPolicy
  policy_kwargs: "dict(net_arch=dict(pi=[128], vf=[128]), activation_fn=nn.ReLU, ortho_init=False, optimizer_kwargs=dict(eps=1e-8))"
  n_episodes: 20
  n_envs: 20  # The K episodes are played side by side, which only saves time.
  max_updates: 10000
  n_timesteps: 20000000  # Only a ceiling: max_updates ends the run.
  learning_rate: !!float 1e-3
  decay_every: 400
  decay_rate: 0.99
  gamma: 0.99
  ent_coef: 0.075
  ent_term: sampled
  center_returns: false
  env_wrapper: minigrid.wrappers.FlatObsWrapper
