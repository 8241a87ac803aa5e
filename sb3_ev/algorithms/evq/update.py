"""One update of EVQ is a natural step of the policy, then a fit of the Q net to the new policy.

    g_Q(states) = mean over the states of grad E_a Q(s, a)
    g_score     = g_Q(new states) + mean over t of residual_t score_t
    g           = (1 - mix) g_Q(new and replayed states) + mix g_score

g_score is the estimator of Kaledin, Golubev and Belomestny (2022) with Q as its baseline, and the mix is that of Gu and
others (2017). Q is applied to a batch before it is fitted to that batch.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sb3_ev.algorithms.evq.actions import GaussianReader
from sb3_ev.algorithms.evq.critic import Critic, Sample
from sb3_ev.algorithms.evq.q_fit import GaussNewtonFit
from sb3_ev.algorithms.evq.replay import REACHED, Replay, Rows
from sb3_ev.gradients.scores import Scores
from sb3_ev.optim.gauss_newton import ValueFit
from sb3_ev.optim.kfac import Gradients
from sb3_ev.optim.natural import NaturalStep, natural_step, score_objective, with_bound_pull
from sb3_ev.policies.distributions import ActionDistributions
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.values import ValueFunction
from sb3_ev.rollout.storage.segments import Segments

#: A bound on memory: so many samples are held at a time.
_MOST_SAMPLES = 8
#: The mix's empirical variance is across so many parts of the batch.
_MIX_PARTS = 8
_VALUE_DAMPING = 0.3


class PolicyStates(NamedTuple):
    """These are the new steps, then replayed states with fresh actions, and Q's slopes at all of them."""

    steps: Episodes
    features: Tensor
    parameters: Tensor
    slopes: Tensor
    advantage_size: float


@dataclass(frozen=True)
class EVQUpdate:
    """An update holds a batch, and what its parts take from it.

    :ivar batch: the new rows
    """

    critic: Critic
    replay: Replay
    batch: Rows
    gamma: float
    action_units: np.ndarray | None

    @cached_property
    def states(self) -> PolicyStates:
        critic = self.critic
        n_new = len(self._new_steps.kinds)
        rows = Rows.join([self._new_steps, self._replayed(max(critic.recipe.policy_states - n_new, n_new))])
        steps = critic.steps(rows)
        features = critic.features(rows)
        before = critic.sampler.distribution_parameters(steps)
        actions = torch.cat([steps.actions[:n_new], critic.reader.draw(before[n_new:]).to(steps.actions)])
        slopes, size = critic.reader.slopes(critic.net, features, before, actions)
        return PolicyStates(replace(steps, actions=actions), features, before, slopes, size or 1.0)

    def policy_step(
        self, parameters: Sequence[Tensor], mix: float, ent_coef: float, barrier: float, is_rare: bool = False
    ) -> NaturalStep:
        """Prepare the step up g, in units of the advantages' mean size, with the bonuses."""
        critic = self.critic
        recipe = critic.recipe
        steps, _, _, slopes, size = self.states
        n_new = len(self._new_steps.kinds)
        n_rows = len(slopes)
        is_new = np.arange(n_rows) < n_new
        slopes = slopes * torch.as_tensor(((1 - mix) / n_rows + mix / n_new * is_new) / size).to(slopes)[:, None]
        weights = np.zeros(n_rows)
        if mix:
            # One rare reward would blame the actions before it too.
            residuals = (
                critic.residuals(self.batch, self.gamma, recipe.residual_lambda / 2) if is_rare else self._residuals
            )
            weights[:n_new] = mix / n_new * residuals / critic.net.std / size
        of_scores = score_objective(weights, np.full(n_rows, ent_coef / n_rows), barrier)

        def objective(distributions: ActionDistributions, chunk: slice) -> Tensor:
            return (distributions.flat() * slopes[chunk]).sum() + of_scores(distributions, chunk)

        policy = critic.sampler.policy
        pulled = with_bound_pull(objective, policy.action_space, recipe.bound_pull / n_rows, self.action_units)
        return natural_step(policy, parameters, steps, pulled, recipe, units=self.action_units, is_rare=is_rare)

    def take(self, step: NaturalStep, budget: float) -> float:
        """Fill the KL budget, unless that carries a Gaussian's mean far past the top of Q. Return the divergence."""
        critic = self.critic
        steps, features, before, slopes, size = self.states
        length, divergence = step.search(budget)
        if not (length and critic.recipe.most_overshoot and isinstance(critic.reader, GaussianReader)):
            return divergence
        after = critic.sampler.distribution_parameters(steps)
        mean, std = before.chunk(2, 1)
        new_mean, new_std = after.chunk(2, 1)
        moved = new_mean + (steps.actions - mean) * new_std / std
        # By the secant rule, from the objective's slope at the start and what Q's has lost by the end.
        lost = ((slopes - critic.reader.slopes(critic.net, features, after, moved)[0]) * (after - before)).sum(1).mean()
        allowed = critic.recipe.most_overshoot * step.slope * step.gradient_norm * length * size
        if lost.item() <= allowed:
            return divergence
        return step.line.divergence_at(length * allowed / lost.item())

    def signal_share(self, step: NaturalStep) -> float | None:
        """Return the share of the residual term's squared norm that its empirical variance does not account for.

        With the gradients g_k of P parts of the batch, and norms in the Fisher metric:

            1 - P / (P - 1) * sum of |g_k - mean g|^2 / |sum of g_k|^2
        """
        residuals = self._residuals
        scores = self.scores
        n_parts = len(self.scores.lengths)
        if n_parts < 2 or not residuals.any():
            return None
        gradients = scores.gradients(torch.as_tensor(residuals / np.abs(residuals).max()))
        sizes = [parameter.numel() for parameter in scores.parameters]
        directions = []
        for row in gradients:
            parts: Gradients = {
                p: part.view(p.shape) for p, part in zip(scores.parameters, row.split(sizes), strict=True)
            }
            solved = step.solve(parts)
            directions.append(torch.cat([solved.get(p, 0 * part).flatten() for p, part in parts.items()]))
        products = gradients @ torch.stack(directions).T
        total = products.sum().item()
        own = products.trace().item()
        return max(1 - (n_parts * own - total) / (n_parts - 1) / total, -1) if total > 0 else None

    def fit_q_net(self, fit: GaussNewtonFit, n_samples: int) -> float:
        """Each round computes a sample's targets anew, and steps towards them. Return the mean loss."""
        critic = self.critic
        losses = []
        for sample in self._rounds(n_samples):
            if len(sample.places):
                with torch.inference_mode():  # It spares a tenth of each small step's time.
                    targets = critic.net.standardize(critic.targets(sample, self.gamma))
                    losses.append(fit.fit(critic.recipe, sample.steps, targets) * critic.net.std**2)
        return float(np.mean(losses)) if losses else np.nan

    def _rounds(self, n_samples: int) -> Iterator[Sample]:
        """Reading a sample takes about as long as a round on it, so each serves several."""
        recipe = self.critic.recipe
        replay = self.replay
        for done in range(0, n_samples, _MOST_SAMPLES):
            starts = (
                replay.draw(recipe.sequences, recipe.recency) for _ in range(min(n_samples - done, _MOST_SAMPLES))
            )
            samples = [self.critic.sample(replay.sequences(each, recipe.sequence_length)) for each in starts]
            yield from samples * recipe.sample_rounds

    def fit_value_net(self, parameters: Sequence[Tensor]) -> None:
        """Have the policy's own value output give V. No update reads it, but callbacks, the probe and users do."""
        critic = self.critic
        rows = Rows.join([self._new_steps, self._replayed(len(self._new_steps.kinds))])
        steps = critic.steps(rows)
        n_rows = len(rows.kinds)
        values = critic.state_values(critic.features(rows), steps)
        function = ValueFunction(critic.sampler.policy, parameters)
        # A step that ends the task has its reward as its target.
        sample = Segments(function.prepare(replace(steps, lengths=[1] * n_rows)), np.zeros(n_rows, bool), values)
        ValueFit(function, 0, 0, _VALUE_DAMPING, critic.recipe.range_floor).step(sample)

    def one_step_errors(self) -> np.ndarray:
        """Return how far Q is off at each new step, as a share of the batch's largest reward."""
        return self.critic.residuals(self.batch, self.gamma, 0) / np.abs(self.critic.rewards(self.batch)).max()

    def replayed_steps(self, count: int) -> Episodes:
        return self.critic.steps(self._replayed(count))

    @cached_property
    def scores(self) -> Scores:
        """These are the batch's score functions, in parts of nearly equal length."""
        n_steps = len(self._new_steps.kinds)
        lengths = [len(part) for part in np.array_split(range(n_steps), min(_MIX_PARTS, n_steps))]
        return Scores(self.critic.sampler.policy, replace(self.critic.steps(self._new_steps), lengths=lengths))

    @cached_property
    def _residuals(self) -> np.ndarray:
        return self.critic.residuals(self.batch, self.gamma, self.critic.recipe.residual_lambda)

    @cached_property
    def _new_steps(self) -> Rows:
        return self.batch.take(np.flatnonzero(self.batch.kinds != REACHED))

    def _replayed(self, count: int) -> Rows:
        return self.replay.take(self.replay.draw(count))
