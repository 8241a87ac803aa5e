"""The segments' index arithmetic, against plain loops. Row t of segment k observes and pays 100 k + t."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from sb3_ev.baseline.advantages import gae
from sb3_ev.policies.episodes import Episodes
from sb3_ev.rollout.storage.returns import discounted_sums, terms_behind
from sb3_ev.rollout.storage.segments import Segments

shapes = st.lists(st.tuples(st.integers(1, 9), st.booleans()), min_size=1, max_size=6)


def make(shape, with_lstm=False):
    names = [100 * k + t for k, (length, bootstraps) in enumerate(shape) for t in range(length + bootstraps)]
    states = torch.arange(len(shape)).expand(2, 2, 1, -1)[..., None] if with_lstm else None
    rows = Episodes(torch.tensor(names), torch.tensor(names), [sum(each) for each in shape], None, states)
    rewards = [100.0 * k + t for k, (length, _) in enumerate(shape) for t in range(length)]
    return Segments(rows, np.array([bootstraps for _, bootstraps in shape]), np.array(rewards))


def check(segments, shape):
    """Each step has its own row and reward, and the row after it is the state that it led to, if any."""
    names = segments.rows.observations.numpy()
    assert names[segments.step_rows].tolist() == segments.rewards.tolist() == segments.steps().actions.tolist()
    for row, continues in zip(segments.step_rows, segments.continues, strict=True):
        length, bootstraps = shape[names[row] // 100]
        assert continues == (bootstraps or names[row] % 100 < length - 1)
        assert not continues or names[row + 1] == names[row] + 1
    assert len(names) == sum(segments.rows.lengths) == len(segments.rewards) + segments.bootstraps.sum()


@given(shapes, st.integers(1, 60), st.integers(1, 5))
def test_a_sample_is_about_so_many_different_steps(shape, n_steps, longest):
    whole = make(shape)
    sample = whole.sample(n_steps, longest)
    check(sample, shape)
    assert min(n_steps, len(whole.rewards)) <= len(set(sample.rewards)) == len(sample.rewards) < n_steps + longest
    assert sample.lengths.max() <= longest


@given(shapes, st.integers(1, 60))
def test_an_lstms_segments_stay_whole_with_their_own_states(shape, n_steps):
    sample = make(shape, with_lstm=True).sample(n_steps, 2)
    check(sample, shape)
    firsts = sample.rewards[sample.lengths.cumsum() - sample.lengths]
    assert (100 * sample.rows.lstm_states[0, 0, 0, :, 0]).tolist() == firsts.tolist()


@given(shapes, st.integers(1, 60))
def test_the_head_of_a_join(shape, n_steps):
    head = Segments.join([make(shape), make(shape)]).head(n_steps)
    check(head, shape)
    lengths = []
    for length, _ in shape * 2:
        lengths += [length] * (sum(lengths) < n_steps)
    assert head.lengths.tolist() == lengths


@given(shapes, st.floats(0, 1), st.floats(0, 1))
def test_gae_is_the_backward_recursion(shape, gamma, gae_lambda):
    segments, expected = make(shape), []
    for k, (length, bootstraps) in reversed(list(enumerate(shape))):
        later = 0
        for t in reversed(range(length)):
            next_value = np.sin(100 * k + t + 1) * (bootstraps or t < length - 1)
            later = 100 * k + t + gamma * next_value - np.sin(100 * k + t) + gamma * gae_lambda * later
            expected.insert(0, later)
    assert gae(segments, np.sin(segments.rows.observations.numpy()), gamma, gae_lambda) == pytest.approx(expected)


@given(shapes, st.floats(0, 1))
def test_the_terms_behind_sums(shape, discount):
    segments = make(shape)
    sums = discounted_sums(segments.rewards, segments.lengths, discount)
    assert terms_behind(sums, segments.lengths, discount) == pytest.approx(segments.rewards, abs=1e-9)
