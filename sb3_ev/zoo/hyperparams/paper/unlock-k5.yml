# The settings of Kaledin, Golubev and Belomestny for Unlock, K = 5.
MiniGrid-Unlock-v0:
  policy: MlpPolicy
  policy_kwargs: "dict(net_arch=dict(pi=[128], vf=[128]), activation_fn=nn.ReLU, ortho_init=False, optimizer_kwargs=dict(eps=1e-8))"
  n_episodes: 5
  n_envs: 5  # The K episodes are played side by side, which only saves time.
  max_updates: 15000
  n_timesteps: 21600000  # Only a ceiling: max_updates ends the run.
  learning_rate: !!float 3e-4
  decay_every: 400
  decay_rate: 0.99
  gamma: 0.99
  ent_coef: 0.125
  ent_term: sampled
  center_returns: false
  env_wrapper: minigrid.wrappers.FlatObsWrapper
