"""The collector, the steppers and the samplers."""

from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecCheckNan, VecFrameStack, VecMonitor
from torch import nn
from toys import TINY, VECTOR, Counter, Toy, Watch, weights

from sb3_ev import EVPG, Reinforce
from sb3_ev.policies.sampling import make_sampler
from sb3_ev.policies.stock import ACTIVATIONS


def counters(lengths, vec_env=DummyVecEnv, wrap=lambda env: env):
    return vec_env([lambda name=name, n=n: wrap(Counter(name, n)) for name, n in enumerate(lengths)])


def played_episodes(model, n_updates, lengths):
    """Each batch's episodes as (environment, number), having checked that they are whole."""
    batches = []

    def record(buffer):
        episodes = np.split(buffer.observations, np.cumsum(buffer.lengths)[:-1])
        for episode in episodes:
            name, number, _ = episode[0]
            assert episode.tolist() == [[name, number, t] for t in range(lengths[int(name)])]
        batches.append([tuple(episode[0, :2]) for episode in episodes])

    model.max_updates = n_updates
    model.learn(10**6, Watch(batch=record), log_interval=None, reset_num_timesteps=False)
    return batches


@pytest.mark.filterwarnings("ignore:Behind")
@given(
    lengths=st.lists(st.integers(1, 7), min_size=1, max_size=5),
    n_episodes=st.integers(1, 9),
    wrapped=st.booleans(),
    early_resets=st.booleans(),
)
def test_exactly_k_whole_episodes_shared_evenly(lengths, n_episodes, wrapped, early_resets):
    env = counters(lengths, wrap=partial(Monitor, allow_early_resets=early_resets))
    model = Reinforce("MlpPolicy", VecCheckNan(env) if wrapped else env, n_episodes=n_episodes, policy_kwargs=TINY)
    batches = played_episodes(model, len(lengths), lengths)
    episodes = [episode for batch in batches for episode in batch]
    assert [len(batch) for batch in batches] == [n_episodes] * len(lengths)
    assert len(set(episodes)) == len(episodes) == len(model.ep_info_buffer)
    assert np.bincount([int(name) for name, _ in episodes]).tolist() == [n_episodes] * len(lengths)
    assert model.num_timesteps == sum(env.get_attr("n_steps"))
    if not wrapped:
        assert env.get_attr("n_steps") == [n_episodes * length for length in lengths]


def test_subprocesses_rest_and_give_the_same_weights():
    lengths, results = [2, 7, 4], []
    for vec_env in (DummyVecEnv, partial(SubprocVecEnv, start_method="fork")):
        env = counters(lengths, vec_env)
        model = EVPG("MlpPolicy", env, n_episodes=4, seed=0)
        played_episodes(model, 3, lengths)
        assert env.get_attr("n_steps") == [8, 28, 16]
        env.close()
        results.append(weights(model))
    assert results[0].equal(results[1])


def test_a_first_observation_of_integers_rounds_no_later_one():
    class StartsAtZero(Toy):
        def reset(self, **kwargs):
            return np.zeros(3, int), super().reset(**kwargs)[1]

    env = SubprocVecEnv([StartsAtZero], start_method="fork")
    buffer = EVPG("MlpPolicy", env).learn(1).rollout_buffer
    env.close()
    assert buffer.observations[~buffer.episode_starts].all()


def test_images_rest_too_and_match_sb3s_own_stepping():
    buffers = []
    for wrap in (lambda env: env, VecCheckNan):
        env = make_vec_env(partial(Toy, spaces.Box(0, 255, (6, 5, 3), np.uint8), length=3), 2)
        buffers.append(EVPG("MlpPolicy", wrap(env), seed=0).learn(1).rollout_buffer)
    assert buffers[0].observations.shape == (6, 3, 6, 5)
    assert np.array_equal(buffers[0].observations, buffers[1].observations)
    env = make_vec_env(partial(Toy, spaces.Box(0, 255, (6, 5, 3), np.uint8), length=3), 3)
    EVPG("MlpPolicy", env, n_episodes=2).learn(1)
    assert env.get_attr("n_steps") == [3, 3, 0]


def test_the_share_of_spare_steps_is_logged():
    model = EVPG("MlpPolicy", VecMonitor(counters([2, 6]))).learn(1, log_interval=None)
    assert model.logger.name_to_value["rollout/spare_step_share"] == pytest.approx(4 / 12)
    assert [info["l"] for info in model.ep_info_buffer] == [2, 6]


def test_too_few_episodes_behind_a_wrapper_warn():
    with pytest.warns(UserWarning, match="multiple of 4"):
        EVPG("MlpPolicy", VecMonitor(counters([2] * 4)), n_episodes=2).learn(1)


def test_frame_stacks_are_stored_as_they_were_seen():
    buffer = EVPG("MlpPolicy", VecFrameStack(counters([3]), 2), n_episodes=2).learn(1).rollout_buffer
    assert buffer.observations[:, [2, 5]].tolist() == [[0, 0], [0, 1], [1, 2]] * 2


def interrupt(callback):
    raise KeyboardInterrupt


@pytest.mark.parametrize("early_resets", [True, False])
@pytest.mark.parametrize("stop", [lambda callback: False, interrupt])
def test_learning_goes_on_after_a_stop_in_mid_episode(stop, early_resets):
    env = counters([4, 5], wrap=partial(Monitor, allow_early_resets=early_resets))
    model = EVPG("MlpPolicy", env, n_episodes=2)
    before = weights(model)
    try:
        model.learn(100, Watch(stop))
    except KeyboardInterrupt:
        assert stop is interrupt
    assert model.num_timesteps == 2
    assert weights(model).equal(before)
    assert played_episodes(model, 1, [4, 5]) == [[(0, 1), (1, 1)]]


def test_an_environment_used_between_two_calls_starts_afresh():
    env = counters([4])
    model = EVPG("MlpPolicy", env, n_episodes=2).learn(1)
    env.step(np.array([0]))
    assert len(played_episodes(model, 1, [4])[0]) == 2


def test_the_buffer_keeps_the_unclipped_action():
    model = EVPG("MlpPolicy", Toy(action_space=spaces.Box(-0.1, 0.1, (2, 2)), length=200), seed=0).learn(1)
    assert np.abs(model.rollout_buffer.actions).max() > 0.1


def random_policy(observation_space=VECTOR, action_space=None, cls=ActorCriticPolicy, **kwargs):
    torch.manual_seed(0)
    policy = cls(observation_space, action_space or spaces.Discrete(4), lambda _: 0, net_arch=[6, 5], **kwargs)
    for parameter in policy.parameters():
        nn.init.normal_(parameter, std=0.6)
    return policy


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize(
    "space", [spaces.Box(-50, 50, (2, 2), np.float64), spaces.Discrete(5), spaces.MultiBinary(3), VECTOR]
)
def test_the_numpy_network_equals_the_torch_one(activation, space):
    policy = random_policy(space, spaces.Box(-1, 1, (2,)), activation_fn=activation)
    space.seed(0)
    observations = np.stack([space.sample() for _ in range(20)])
    expected = policy.get_distribution(torch.as_tensor(observations)).distribution.mean
    np.testing.assert_allclose(make_sampler(policy, 20).outputs(observations), expected.detach(), 1e-4, 1e-4)


@pytest.mark.parametrize(
    "space", [spaces.Discrete(4), spaces.MultiDiscrete([2, 3]), spaces.MultiBinary(2), spaces.Box(-1, 1, (2,))]
)
def test_fast_samples_follow_the_policys_distribution(space):
    policy, n_rows = random_policy(action_space=space), 100
    sampler, observations = make_sampler(policy, n_rows), np.full((n_rows, 3), 0.5, np.float32)
    assert sampler.path == "numpy"
    actions = np.concatenate([sampler.sample(np.arange(n_rows), observations, None) for _ in range(300)])
    if isinstance(space, spaces.Box):
        normal = policy.get_distribution(torch.as_tensor(observations[:1])).distribution
        standardized = ((torch.as_tensor(actions) - normal.mean) / normal.stddev).detach().numpy()
        np.testing.assert_allclose(standardized.mean(0), 0, atol=0.03)
        np.testing.assert_allclose(np.cov(standardized.T), np.eye(2), atol=0.03)
    else:
        choices, counts = np.unique(actions, axis=0, return_counts=True)
        log_probs = policy.evaluate_actions(*map(torch.as_tensor, (observations[: len(choices)], choices)))[1]
        np.testing.assert_allclose(counts / len(actions), log_probs.exp().detach(), atol=0.01)


def test_the_fast_sampler_steps_aside():
    class Subclass(ActorCriticPolicy):
        pass

    hooked, patched = random_policy(), random_policy()
    hooked.action_net.register_forward_hook(lambda layer, inputs, output: -output)
    patched._get_action_dist_from_latent = patched._get_action_dist_from_latent
    reasons = {
        "Subclass": random_policy(cls=Subclass),
        "GELU": random_policy(activation_fn=nn.GELU),
        "Linear has a hook": hooked,
        "patched method": patched,
        "float32": random_policy().double(),
        "images": random_policy(spaces.Box(0, 255, (1, 4, 4), np.uint8)),
    }
    for reason, policy in reasons.items():
        assert reason in make_sampler(policy, 1).path


def test_the_fast_sampler_notices_a_patched_class(monkeypatch):
    forward = ActorCriticPolicy.forward
    monkeypatch.setattr(ActorCriticPolicy, "forward", lambda policy, observations: forward(policy, observations, True))
    assert "patched method" in make_sampler(random_policy(), 1).path


@pytest.mark.parametrize("in_place", [True, False])
def test_weights_changed_in_mid_episode_are_played_at_once(in_place):
    model = EVPG("MlpPolicy", Toy(length=6), n_episodes=2)

    def force_next_action(callback):
        bias = 100.0 * torch.eye(3)[callback.n_calls % 3]
        if in_place:
            model.policy.action_net.bias.data.copy_(bias)
        else:
            model.policy.action_net.bias.data = bias

    model.learn(1, Watch(force_next_action))
    assert model.rollout_buffer.actions[1:].tolist() == [step % 3 for step in range(1, 12)]
