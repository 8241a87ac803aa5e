"""Where each episode's steps lie in a batch."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from sb3_ev.policies.episodes import padded_rows

#: The multiplications that cost as much as one call into torch. It affects only the speed.
_TERMS_PER_CALL = 100_000


class EpisodePadder:
    """Where each episode's steps lie. Many short episodes are padded, so that one call serves them all."""

    def __init__(self, lengths: Sequence[int], device: torch.device) -> None:
        self.lengths = lengths
        self.device = device
        self._n_padding = len(lengths) * max(lengths) - sum(lengths)

    def is_worth_padding(self, terms_per_step: int) -> bool:
        return len(self.lengths) > 3 and self._n_padding * terms_per_step < len(self.lengths) * _TERMS_PER_CALL

    @cached_property
    def owners(self) -> Tensor:
        return torch.repeat_interleave(torch.as_tensor(self.lengths, device=self.device))

    @cached_property
    def places(self) -> Tensor:
        return padded_rows(self.lengths, self.device)[1].flatten().nonzero().flatten()

    def pad(self, rows: Tensor) -> Tensor:
        """(steps, width) as (K, longest, width), with zeros after each episode's end."""
        if self._n_padding:
            rows = rows.new_zeros(len(rows) + self._n_padding, rows.shape[1]).index_copy_(0, self.places, rows)
        return rows.reshape(len(self.lengths), -1, rows.shape[1])

    def unpad(self, padded: Tensor) -> Tensor:
        rows = padded.flatten(0, 1)
        return rows.index_select(0, self.places) if self._n_padding else rows
