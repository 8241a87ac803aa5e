"""What is left of version 1 of EVAC's recipe, which models and runs have that stored none."""

FIRST_VALUES: dict[str, float] = {
    "age_steps": 20000,
    "first_batch": 360,
    "batch_growth": 0.25,
    "least_steps_per_env": 8,
    "first_kl": 0.055,
    "discrete_kl": 0.35,
    "most_kl_batches": 8,
    "final_annealing": 0.1,
    "most_std_ratio": 2.0,
    "log_barrier": 0.02,
    "advantage_clip": 5.0,
    "input_damping": 0.25,
    "output_damping": 0.25,
    "hidden_damping": 0.1,
    "kl_tolerance": 1.5,
    "replay_steps": 6000,
    "anchor_states": True,
    "replayed_share": 1.5,
    "replayed_length": 32,
    "value_steps": 3,
    "value_lambda": 0.95,
    "value_input_damping": 0.3,
    "value_output_damping": 0.1,
    "value_hidden_damping": 0.015,
    "value_step_share": 0.85,
    "shift_values": True,
    "criterion_length": 150,
    "scale_actions": True,
    "initial_std": 0.65,
    "full_std_dimensions": 3,
    "least_initial_std": 0.25,
    "scale_observations": True,
    "first_bias_std": 0.5,
    "novelty_patience": 15000,
    "attempt_steps": 100000,
    "attempt_episodes": 5,
    "stalled_gain_share": 0.15,
    "most_restarts": 3,
}
_RETIRED = """
largest_batch kl_decay kl_batch scale_kl_by_std std_memory least_std_ratio gaussian_bonus discrete_bonus bonus_decay
bonus_annealing entropy_floor entropy_floor_steps most_bonus_boost input_floor anchor_length
widest_half_range actor_input_std critic_input_std input_variance_floor novelty flat_reward_share paid_step_share
early_end_share
"""
RETIRED = frozenset(_RETIRED.split())
