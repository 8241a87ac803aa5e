"""A batch may show one corner of the task, so states of earlier ones join in the curvature and in the KL limit.

They add nothing to the gradient of the return. Only a Gaussian policy gains by them.
"""

import math

import torch
from gymnasium import spaces

from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.kinds import Policy, is_recurrent

_N_ANCHORS = 400
#: They come from about so many batches.
_N_BATCHES = 16


def renewed(anchors: Episodes | None, batch: Episodes, policy: Policy) -> Episodes | None:
    """Return the anchors, with random states of a batch in place of the oldest. An LSTM's states cannot stand alone."""
    if is_recurrent(type(policy)) or not isinstance(policy.action_space, spaces.Box):
        return None
    n_missing = _N_ANCHORS - (0 if anchors is None else len(anchors.actions))
    rows = torch.randperm(len(batch.actions))[: max(n_missing, math.ceil(_N_ANCHORS / _N_BATCHES))]
    new = batch.select(rows.to(batch.actions.device), [len(rows)])
    both = new if anchors is None else Episodes.join([new, anchors])
    n_kept = min(len(both.actions), _N_ANCHORS)
    return both.select(slice(n_kept), [n_kept])
