# The settings tuned for EVPG, with centring as the only baseline.
default:
  policy: auto
  center_returns: true
  n_timesteps: !!float 1e5

CartPole-v1:
  policy: MlpPolicy
  center_returns: true
  policy_kwargs: "dict(net_arch=[32])"
  n_timesteps: !!float 1e5
  n_envs: 2
  n_episodes: 2
  learning_rate: !!float 1.5e-2

LunarLander-v3:
  policy: MlpPolicy
  center_returns: true
  policy_kwargs: "dict(net_arch=[32], activation_fn=nn.ReLU)"
  n_timesteps: !!float 4e5
  n_envs: 4
  n_episodes: 4
  n_epochs: 10
  learning_rate: !!float 1e-2
  ent_coef: 0
  discount_steps: false

Pendulum-v1:
  policy: MlpPolicy
  center_returns: true
  policy_kwargs: "dict(activation_fn=nn.ReLU, log_std_init=0.3)"
  n_timesteps: !!float 1e5
  n_envs: 8
  n_episodes: 8
  n_epochs: 20
  learning_rate: !!float 1e-3
  gamma: 0.95
  ent_coef: 0
  discount_steps: false

# On MiniGrid the defaults do best, and need only these wrappers.
MiniGrid-Unlock-v0:
  policy: MlpPolicy
  # The mission never changes, so the view alone is enough: 147 inputs in place of 2,835.
  env_wrapper:
    - minigrid.wrappers.ImgObsWrapper
    - gymnasium.wrappers.FlattenObservation
  n_timesteps: !!float 2e5
  center_returns: true

MiniGrid-GoToDoor-5x5-v0:
  policy: MlpPolicy
  env_wrapper:
    - minigrid.wrappers.FlatObsWrapper:
        maxStrLen: 21  # The longest mission.
  n_timesteps: !!float 5e5
  center_returns: true
