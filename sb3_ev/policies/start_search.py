"""Finding the scale of a task's actions, where their bounds may be far wider than any good action.

Constant actions are played on one start: a half of the way from doing nothing to the far bound, a sixth, an eighteenth
and so on. The policy starts at the widest scale whose return is not far below the best.
"""

from dataclasses import dataclass, field

import numpy as np
from gymnasium import spaces

from sb3_ev.policies.spaces import action_units, used_range

#: A round plays so many scales, and doing nothing. If none of them will do, the next round goes on below them.
_N_SCALES = 6
GROUP_SIZE = _N_SCALES + 1
_MOST_ROUNDS = 3
_RATIO = 3.0
#: An episode is cut off after so many steps. A small budget lowers that, so that most of it is left to learn from.
_LONGEST = 100
_LEAST_LONGEST = 20
_BUDGET_SHARE = 0.35
#: If nothing pays in so few steps, one more round may play episodes of up to so many.
_LONGEST_CHECK = 1000
#: Short episodes are played on further starts, up to so many.
_MOST_STARTS = 8
#: Half a range this wide may stand for no bounds. A narrower one counts as meant, unless some action shows otherwise.
_WIDE = 100
#: Where nothing beats doing nothing, a wide range shrinks until an action costs less than so many times that return.
_RUINOUS = 10.0
#: A return may be so far below the best, as a multiple of the best one's size or gain.
_TOLERANCE = 1.5


class ActionScales:
    """The candidates for a ``Box``. Scale 0 is the whole range, and each further one is a third of the one before."""

    def __init__(self, space: spaces.Box) -> None:
        self.space = space
        self.middle, self.half = action_units(space)
        self.nothing = np.clip(0, space.low, space.high).astype(float).ravel()
        is_lopsided = np.abs(self.middle - self.nothing) >= self.half / 2
        is_wide = self.half >= _WIDE
        is_meant = (self.half <= 1) & is_wide.any()  # A share, say, must not shrink with a wide quantity beside it.
        #: The dimensions that are searched. A range about zero shows no scale to constant actions unless it is wide.
        self.searched = is_wide | (is_lopsided & ~is_meant)
        self._tried = np.where(is_lopsided, self.middle, self.middle + self.half / 2)

    def action(self, scale: float) -> np.ndarray:
        """The constant action that stands for a scale. An infinite one does nothing."""
        action = np.where(self.searched, self.nothing + (self._tried - self.nothing) / _RATIO**scale, self.middle)
        return action.reshape(self.space.shape).astype(np.float32)

    def start(self, scale: int) -> tuple[np.ndarray, np.ndarray]:
        """The policy's first mean, and the unit of its noise and its last layer."""
        return used_range(self.space, np.where(self.searched, _RATIO**-scale, 1.0) * self.half)


@dataclass
class StartSearch:
    """The constant actions that have been played. It goes on from one call to ``learn`` to the next.

    :ivar returns: of the present round, in the order of ``scales``, start after start
    :ivar longest: an episode is cut off after so many steps
    :ivar doubted: the scale that cut episodes gave though no action paid in them, while longer ones check it
    :ivar scale: the one that was found, or None while the search goes on
    """

    round: int = 0
    returns: list[float] = field(default_factory=list)
    n_steps: int = 0
    longest: int = 0
    doubted: int | None = None
    scale: int | None = None

    def suit(self, budget: float) -> None:
        """Choose where to cut the episodes, before the first is played."""
        self.longest = self.longest or min(max(_affordable_length(budget), _LEAST_LONGEST), _LONGEST)

    def scales(self) -> list[float]:
        """Those that are still to be played on the present start."""
        first = self.round * _N_SCALES
        return [np.inf, *range(first, first + _N_SCALES)][len(self.returns) % GROUP_SIZE :]

    def add(self, returns: list[float], n_steps: int, candidates: ActionScales, budget: float, were_cut: bool) -> None:
        """Take in the returns of the first few of ``scales``, and decide if that can be done."""
        self.returns += returns
        self.n_steps += n_steps
        n_starts, leftover = divmod(len(self.returns), GROUP_SIZE)
        has_played_enough = self.n_steps >= GROUP_SIZE * min(self.longest, _LONGEST) or n_starts >= _MOST_STARTS
        if leftover or not n_starts or not has_played_enough:
            return
        nothing, *others = np.reshape(self.returns, (-1, GROUP_SIZE)).mean(0)
        pays = max(others) > nothing
        scale = self._widest_good_scale(nothing, np.array(others), candidates)
        longer = max(_affordable_length(budget), _LONGEST)
        if self.doubted is not None:
            self.scale = scale if pays else self.doubted
        elif scale and not pays and were_cut and longer > self.longest:  # The actions may pay only at an episode's end.
            vars(self).update(vars(StartSearch(longest=longer, doubted=scale)))
        elif scale is not None or self.round + 1 == _MOST_ROUNDS:
            self.scale = scale or 0
        else:
            vars(self).update(vars(StartSearch(self.round + 1, longest=self.longest)))

    def _widest_good_scale(self, nothing: float, others: np.ndarray, candidates: ActionScales) -> int | None:
        """Return one of the present round's scales, or None if all are ruinous."""
        best = others.max()
        least = best - _TOLERANCE * max(best - nothing, abs(best))
        if best <= nothing:
            least = nothing - _RUINOUS * abs(nothing)
            is_wide = candidates.half[candidates.searched].max() >= _WIDE
            least = least if is_wide or self.round or best < least else -np.inf
        return self.round * _N_SCALES + int(np.argmax(others >= least)) if best >= least else None


def _affordable_length(budget: float) -> int:
    return int(min(_BUDGET_SHARE * budget / GROUP_SIZE, _LONGEST_CHECK))
