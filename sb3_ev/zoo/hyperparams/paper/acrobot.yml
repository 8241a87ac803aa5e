# The settings of Kaledin, Golubev and Belomestny for Acrobot.
Acrobot-v1:
  policy: MlpPolicy
  policy_kwargs: "dict(net_arch=dict(pi=[128], vf=[128]), activation_fn=nn.ReLU, ortho_init=False, optimizer_kwargs=dict(eps=1e-8))"
  n_episodes: 2
  n_envs: 2  # The K episodes are played side by side, which only saves time.
  max_updates: 5000
  n_timesteps: 5000000  # Only a ceiling: max_updates ends the run.
  learning_rate: !!float 1e-3
  decay_every: 750
  decay_rate: 0.99
  gamma: 0.99
  ent_coef: 0.075
  ent_term: sampled
  center_returns: false
