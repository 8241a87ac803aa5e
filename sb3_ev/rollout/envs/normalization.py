"""This module finds the statistics of ``VecNormalize`` that a model was trained under."""

import pickle

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecNormalize

from sb3_ev.policies.episodes import entries

#: A normalizer that has seen under this share of what a model's own has is new, though it may have been tried out.
_NEW_SHARE = 0.1


def is_blank(normalizer: VecNormalize) -> bool:
    """This says whether it scales observations by statistics that hold no more than one reset."""
    statistics: list[RunningMeanStd] = entries(normalizer.obs_rms) if normalizer.norm_obs else []
    return bool(statistics) and all(
        each.count < normalizer.num_envs + 1 and (normalizer.training or (each.var == 1).all()) for each in statistics
    )


def hand_on(kept: VecNormalize, live: VecNormalize) -> None:
    """Have a new normalizer scale as the one did that a model has learned under. One that was loaded stays as it is."""

    def is_new(own: RunningMeanStd, earlier: RunningMeanStd) -> bool:
        return live.training and own.count < _NEW_SHARE * earlier.count

    scales_observations = kept.norm_obs and live.norm_obs
    if scales_observations and (is_blank(live) or is_new(_first(live), _first(kept))):
        for name in ("obs_rms", "ret_rms", "norm_obs_keys", "clip_obs", "epsilon"):
            setattr(live, name, getattr(kept, name))
    elif is_new(live.ret_rms, kept.ret_rms):
        live.ret_rms = kept.ret_rms


def _first(normalizer: VecNormalize) -> RunningMeanStd:
    statistics: list[RunningMeanStd] = entries(normalizer.obs_rms)
    return statistics[0]


def kept_normalizer(model: BaseAlgorithm) -> VecNormalize | None:
    """This gives a copy, with no environment, of the one that our models keep through ``save`` and ``set_env``."""
    kept = getattr(model, "_kept_normalizer", None)
    return pickle.loads(kept) if kept else None


def known_normalizer(model: BaseAlgorithm) -> VecNormalize | None:
    """This gives that of the model's environment, unless it is blank or missing and the model has kept its own."""
    live = model.get_vec_normalize_env()
    return live if live and not is_blank(live) else kept_normalizer(model) or live


def lacks_statistics(model: BaseAlgorithm, normalizer: VecNormalize | None) -> bool:
    """This says whether the model learned from scaled observations, and ``normalizer`` cannot scale them so."""
    known = known_normalizer(model)
    if known and getattr(model, "_kept_normalizer", None):
        was_scaled = known.norm_obs and not is_blank(known)
    else:
        # An off-policy model sets this attribute in any case, so only a blank normalizer gives it away.
        is_telling = isinstance(model, OnPolicyAlgorithm) or normalizer is not None
        was_scaled = is_telling and model._last_original_obs is not None and model.num_timesteps > 0
    return was_scaled and (normalizer is None or is_blank(normalizer))
