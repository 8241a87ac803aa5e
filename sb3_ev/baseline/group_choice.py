"""Shared starts pay if the gradient's variance per episode played is lower with the siblings than without."""

from dataclasses import dataclass

from sb3_ev.support.state import Numbers

#: The size of chosen groups.
GROUP_SIZE = 4
#: A verdict needs so many groups, or so many steps. A batch on trial has no more groups than that.
TRIAL_GROUPS = 4
_TRIAL_STEPS = 4000
#: One for the groups needs more of them, unless they leave under this share of the variance.
_SURE_GROUPS = 16
_SURE_RATIO = 0.2
#: Above this share, a verdict for the groups may soon turn.
_DOUBTFUL_RATIO = 0.6
_SETTLED_GROUPS = 48
#: After a verdict against them, groups get a new trial after so many episodes, and four times as many the next time.
_FIRST_WAIT = 32
#: What a measurement's weight is multiplied by at each later one.
_MEMORY = 0.8
#: Groups that the user asked for are useless if they leave this share of the variance, over so many groups.
_USELESS_RATIO = 0.85
_USELESS_GROUPS = 16


@dataclass
class GroupChoice(Numbers):
    """A choice holds the measurements since the latest trial began, and what follows from them.

    :ivar with_siblings: a running sum of variances, each over the sum of its batch's two
    :ivar alone: the same without the siblings
    :ivar episodes_to_wait: until the next trial. While it is zero, starts are shared.
    """

    with_siblings: float = 0.0
    alone: float = 0.0
    n_groups: int = 0
    n_steps: int = 0
    n_failed_trials: int = 0
    episodes_to_wait: int = 0

    @property
    def is_sharing(self) -> bool:
        return self.episodes_to_wait == 0

    @property
    def is_on_trial(self) -> bool:
        return self.is_sharing and not self._has_seen(TRIAL_GROUPS if self.ratio < _SURE_RATIO else _SURE_GROUPS)

    @property
    def is_clear(self) -> bool:
        """Say whether groups pay so well that they need not be measured in every batch."""
        return not self.is_on_trial and self.ratio <= _DOUBTFUL_RATIO

    @property
    def is_settled(self) -> bool:
        """Say whether the verdict is unlikely to turn soon."""
        return self.is_clear or not self.is_sharing or self.n_groups >= _SETTLED_GROUPS

    @property
    def ratio(self) -> float:
        """This is the share of the variance that the siblings leave."""
        return self.with_siblings / self.alone if self.alone else 1.0

    def verdict(self) -> str:
        choice = f"Starts are shared in groups of {GROUP_SIZE}" if self.is_sharing else "Starts are not shared"
        return f"{choice}: siblings leave {self.ratio:.2g} of the gradient's variance. train/group_size shows changes."

    def why_useless(self) -> str | None:
        if self.n_groups < _USELESS_GROUPS or self.ratio < _USELESS_RATIO or not self.alone:
            return None
        return (
            "siblings do not meet the same luck. Draw outside noise from self.np_random, after "
            "super().reset(seed=seed), and draw the same numbers whatever the actions are"
        )

    def add(self, with_siblings: float, alone: float, n_groups: int, n_steps: int) -> None:
        """Take in a batch's two variances."""
        both = with_siblings + alone or 1.0
        self.with_siblings = _MEMORY * self.with_siblings + n_groups * with_siblings / both
        self.alone = _MEMORY * self.alone + n_groups * alone / both
        self.n_groups += n_groups
        self.n_steps += n_steps

    def decide(self, n_episodes: int, paying_ratio: float) -> None:
        """Choose for the next batch, after one of so many episodes."""
        if self.is_sharing:
            if self._has_seen(TRIAL_GROUPS) and self.ratio > paying_ratio:
                self.n_failed_trials += 1
                self.episodes_to_wait = _FIRST_WAIT * 4**self.n_failed_trials
            return
        self.episodes_to_wait = max(self.episodes_to_wait - n_episodes, 0)
        if self.is_sharing:
            vars(self).update(vars(GroupChoice(n_failed_trials=self.n_failed_trials)))

    def _has_seen(self, n_groups: int) -> bool:
        return self.n_groups >= n_groups or self.n_steps >= _TRIAL_STEPS
