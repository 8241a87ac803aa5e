"""This module says what EVQ refuses, and what a script written for SAC should use in its place."""

from collections.abc import Mapping
from typing import Any

from stable_baselines3.common.torch_layers import NatureCNN

from sb3_ev.algorithms.common.arguments import FOREIGN_TO_STEPS
from sb3_ev.policies.kinds import Policy, is_from_sb3, is_recurrent
from sb3_ev.support import checks

#: A batch of fewer steps is more likely SAC's ``n_steps`` than meant.
SMALL_BATCH = 16

_MORE_REPLAY = "the Q net is fitted in rounds of a fixed size. Set how many steps it replays with replay_ratio"
_NO_TARGET_NET = "it has no target net. Remove the argument"
_OWN_NOISE = "the policy's own noise explores. Set it with policy_kwargs=dict(log_std_init=...), or with ent_coef"
_OWN_REPLAY = "it has a replay of its own, which stores each observation once and has no HER. Remove the argument"
_Q_IS_BASELINE = "its baseline is the Q net, which is fitted by least squares. The empirical variance chooses mix"
FOREIGN = {
    **FOREIGN_TO_STEPS,
    **dict.fromkeys(("batch_size", "gradient_steps"), _MORE_REPLAY),
    **dict.fromkeys(("tau", "target_update_interval", "policy_delay"), _NO_TARGET_NET),
    **dict.fromkeys(("action_noise", "target_entropy", "use_sde_at_warmup"), _OWN_NOISE),
    **dict.fromkeys(("replay_buffer_class", "replay_buffer_kwargs", "optimize_memory_usage"), _OWN_REPLAY),
    **dict.fromkeys(("criterion", "vf_coef"), _Q_IS_BASELINE),
    "train_freq": "use n_steps for the steps between two updates, or remove the argument",
    "gae_lambda": "the lambdas are the recipe's target_lambda and residual_lambda. Remove the argument",
    "group_size": "its replay has no siblings to compare. Use EVPG or EVAC for shared starts",
    "restarts": "it keeps all that it has played, and never starts again. Remove the argument",
}
_FOREIGN_TO_POLICY = {
    "n_critics": "there is one Q net. Remove it, or widen that with critic_arch",
    "clip_mean": "actions are clipped to their bounds. Remove it",
}


def without_gsde(policy_kwargs: dict[str, Any] | None) -> dict[str, Any] | None:
    """Beside ``use_expln``, ``log_std_init`` is that of gSDE's matrix. EVQ ignores both, as SAC without gSDE does."""
    if not policy_kwargs or "use_expln" not in policy_kwargs:
        return policy_kwargs
    return {name: value for name, value in policy_kwargs.items() if name not in ("use_expln", "log_std_init")}


def check_widths(widths: object) -> list[int]:
    if not isinstance(widths, list | tuple):
        raise TypeError(f"critic_arch must be a list of widths, such as [64, 64], not {widths!r}.")
    return [checks.count("Each width in critic_arch", width, least=2) for width in widths]


def check_policy_settings(policy_class: type, policy_kwargs: Mapping[str, object]) -> None:
    for name in policy_kwargs.keys() & _FOREIGN_TO_POLICY.keys():
        raise TypeError(f"policy_kwargs' {name} means nothing to EVQ: {_FOREIGN_TO_POLICY[name]}.")
    net_arch = policy_kwargs.get("net_arch")
    if isinstance(net_arch, dict) and "qf" in net_arch:
        raise TypeError(
            f"The Q net is not the policy's here. Give critic_arch={net_arch['qf']} in place of net_arch's qf."
        )
    if is_recurrent(policy_class):
        raise ValueError("EVQ's Q net reads single observations, so it takes no LSTM. Use EVAC, or stack frames.")


def check_policy(policy: Policy) -> None:
    if any(isinstance(module, NatureCNN) for module in policy.modules()):
        raise ValueError("EVQ's Q net is an MLP, which cannot learn from images. Use EVAC with 'CnnPolicy'.")
    if not is_from_sb3(type(getattr(policy, "action_dist", None))) or policy.squash_output:
        raise ValueError(
            "EVQ averages Q over the policy's actions, so it needs one of SB3's own action distributions, with no "
            "squashing. Use EVAC for another."
        )
