"""EVQ's gradient and its Q net, against autograd and closed forms."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.flop_counter import FlopCounterMode
from toys import Corridor, Toy, actor_parameters, assert_close, flat, small

from sb3_ev import EVQ
from sb3_ev.algorithms.evq.actions import action_reader
from sb3_ev.algorithms.evq.critic import Critic
from sb3_ev.algorithms.evq.q_fit import GaussNewtonFit
from sb3_ev.algorithms.evq.q_net import QNet, Query
from sb3_ev.algorithms.evq.recipe import EVQRecipe
from sb3_ev.algorithms.evq.replay import CONTINUES, ENDS, Rows
from sb3_ev.algorithms.evq.update import EVQUpdate
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.sampling import Sampler, make_sampler

CPU, RECIPE = torch.device("cpu"), EVQRecipe()


def critic_of(model):
    reader = action_reader(model.action_space, None, CPU)
    return Critic(
        model.q_net,
        reader,
        model.feature_statistics,
        model._recipe,
        make_sampler(model.policy, 1),
        None,
        model.reward_limit,
    )


def rows_of(observations, actions, rewards=None, kinds=None):
    n = len(actions)
    rewards, kinds = np.zeros(n) if rewards is None else rewards, np.full(n, ENDS) if kinds is None else kinds
    return Rows(
        np.reshape(observations, (n, -1)), np.reshape(actions, (n, -1)), None, np.array(rewards), np.int8(kinds)
    )


def q_values(model, rows):
    critic = critic_of(model)
    return critic.values(critic.reader.encode(critic.features(rows), torch.as_tensor(rows.actions)))


def true_q(policy, gamma):
    """Of the corridor, (state, action)."""
    chances, table, later = policy.get_distribution(torch.arange(4)).distribution.probs.detach().numpy(), [], 0
    for state in reversed(range(4)):
        table.insert(0, [Corridor.PRIZES[state], Corridor.WAGES[state] + gamma * later])
        later = chances[state] @ table[0]
    return np.array(table)


def corridor_model(seed, **settings):
    model = EVQ("MlpPolicy", Corridor(), seed=seed, gamma=1, recipe={"residual_lambda": 1}, **settings)
    model.policy.action_net.weight.data.normal_(0, 0.3)
    critic_of(model).observe(rows_of(range(4), [0] * 4))
    return model


def gradient_moments(model, mix):
    """The mean and the variance of one episode's gradient, over all five episodes that the corridor has."""
    actor, chances, gradients = actor_parameters(model.policy), [], []
    for actions in ([0], [1, 0], [1, 1, 0], [1, 1, 1, 0], [1, 1, 1, 1]):
        states, replay = np.arange(len(actions)), model.replay_buffer.resized(10)
        rewards = np.where(actions, Corridor.WAGES[: len(actions)], Corridor.PRIZES[: len(actions)])
        rows = rows_of(states, actions, rewards, [CONTINUES] * (len(actions) - 1) + [ENDS])
        replay.store(rows, np.array([len(actions)]), np.array([False]))
        update = EVQUpdate(critic_of(model), replay, rows, model.gamma, None)
        update.policy_step(actor, mix, 0, 0)
        # The step's gradient is a mean over the steps, in units of the advantages' size.
        gradients.append(-flat(p.grad for p in actor) * len(actions) * update.states.advantage_size * model.q_net.std)
        chances.append(model.policy.evaluate_actions(torch.tensor(states), torch.tensor(actions))[1].sum().exp())
    chances, gradients = torch.stack(chances).detach(), torch.stack(gradients)
    mean = chances @ gradients
    return mean, chances @ (gradients - mean).square().sum(1)


@given(st.integers(0, 1000), st.floats(-5, 5), st.floats(0.1, 5))
def test_at_mix_one_the_mean_gradient_is_exact_for_any_q_net(seed, mean, std):
    model = corridor_model(seed, critic_arch=[8], policy_kwargs={"net_arch": [4]})
    model.q_net.mean, model.q_net.std = mean, std
    exact = flat(torch.autograd.grad(Corridor().exact_value(model.policy, 1), actor_parameters(model.policy)))
    assert_close(gradient_moments(model, 1)[0], exact, 1e-3)
    assert (gradient_moments(model, 0)[0] - exact).norm() > 0.1 * exact.norm()


def test_the_true_q_takes_variance_out_and_keeps_the_mean():
    model = corridor_model(0, critic_arch=[])
    (weight,), model.q_net.std = model.q_net.layers, 1.0
    weight.zero_()
    mean, without_baseline = gradient_moments(model, 1)
    features = torch.nn.functional.pad(critic_of(model).features(rows_of(range(4), [0] * 4)), (0, 1), value=1)
    weight[:, 1:] = features.pinverse() @ torch.tensor(true_q(model.policy, 1)).float() / 0.4
    with_q, variance = gradient_moments(model, 1)
    assert_close(with_q, mean, 1e-3)
    assert variance < without_baseline / 3


def test_the_fit_reaches_the_tabular_q_and_predict_values_its_mean():
    model = EVQ("MlpPolicy", Corridor(4), gamma=0.8, seed=0, replay_ratio=20, recipe={"scale_observations": False})
    for parameter in actor_parameters(model.policy):
        parameter.requires_grad_(False)
    expected = true_q(model.learn(6000).policy, 0.8)
    assert q_values(model, rows_of(np.repeat(range(4), 2), [0, 1] * 4)) == pytest.approx(expected.ravel(), abs=0.25)
    assert model.policy.predict_values(torch.arange(4)).flatten().tolist() == pytest.approx(expected.mean(1), abs=0.2)


class LinearQuadratic(gym.Env):
    observation_space, action_space = spaces.Box(-9, 9, (1,)), spaces.Box(-3, 3, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.normal(size=1)
        return self.state.astype(np.float32), {}

    def step(self, action):
        reward, self.state = -float(self.state[0] ** 2 + action[0] ** 2), 0.7 * self.state + action
        return self.state.astype(np.float32), reward, False, False, {}


def test_the_fit_reaches_the_linear_quadratic_q_past_a_time_limit():
    settings = {"policy_kwargs": {"log_std_init": np.log(0.5)}, "recipe": {"target_noise": 1}, "replay_ratio": 20}
    model = EVQ("MlpPolicy", gym.wrappers.TimeLimit(LinearQuadratic(), 4), gamma=0.8, seed=0, **settings)
    model.policy.action_net.weight.data.zero_()
    for parameter in actor_parameters(model.policy):
        parameter.requires_grad_(False)
    # V(s) = -(p s^2 + c) for a policy of mean 0 and variance 0.25.
    p = 1 / (1 - 0.8 * 0.7**2)
    c = 0.25 * (1 + 0.8 * p) / (1 - 0.8)
    states, actions = np.float32(list(itertools.product([-1, 0, 1], [-0.6, 0, 0.6]))).T
    expected = -(states**2) - actions**2 - 0.8 * (p * (0.7 * states + actions) ** 2 + c)
    assert q_values(model.learn(6000), rows_of(states, actions)) == pytest.approx(expected, abs=0.5)


def by_autograd(net, inputs):
    for weight in net.layers[:-1]:
        units = inputs @ weight[:-1] + weight[-1]
        inputs = (units / units.square().mean(1, keepdim=True).sqrt()).relu()
    return inputs @ net.layers[-1][:-1] + net.layers[-1][-1]


@given(st.lists(st.integers(2, 9), max_size=3), st.integers(0, 99))
def test_the_written_out_gradient_is_autograds(widths, seed):
    torch.manual_seed(seed)
    net, inputs, readout, targets = QNet(3, widths, 2), torch.randn(7, 3), torch.randn(7, 2), torch.randn(7)
    loss = ((by_autograd(net.requires_grad_(), inputs) * readout).sum(1) - targets).square().mean() / 2
    expected = flat(torch.autograd.grad(loss, net.layers))
    query = Query.of([inputs], readout)
    errors = net.requires_grad_(False).values(query) - targets
    forward = net.run(query.inputs)
    deltas = net.deltas(forward, query.readout * errors / 7)
    assert_close(flat(columns @ each.T for columns, each in zip(forward.inputs, deltas, strict=True)), expected)


def test_an_undamped_step_of_a_linear_net_is_least_squares(monkeypatch):
    monkeypatch.setattr("sb3_ev.algorithms.evq.q_fit._INPUT_DAMPING", 1e-9)
    monkeypatch.setattr("sb3_ev.algorithms.evq.q_fit._WIDE_DAMPING", 0)
    torch.manual_seed(0)
    net, inputs, targets = QNet(3, [], 1), torch.randn(500, 3) @ torch.randn(3, 3) + 1, torch.randn(500)
    recipe = EVQRecipe(fit_steps=1)
    GaussNewtonFit(net).fit(recipe, Query.of([inputs]), targets)
    design = torch.nn.functional.pad(inputs, (0, 1), value=1)
    assert_close(
        net.values(Query.of([inputs]))[:, None], design @ torch.linalg.lstsq(design, targets[:, None]).solution, 0.02
    )


@pytest.mark.parametrize("space", [spaces.MultiDiscrete, lambda counts: spaces.Discrete(sum(counts))])
def test_the_work_grows_no_faster_than_the_choices(space):
    def operations(n_choices):
        reader = action_reader(space([n_choices, n_choices]), None, CPU)
        net = QNet(2 + reader.n_inputs, [8], reader.n_outputs)
        features = torch.randn(20, 2)
        parameters = torch.zeros(20, 2 * n_choices)
        actions = reader.draw(parameters)
        with FlopCounterMode(display=False) as counter:
            reader.slopes(net, features, parameters, actions)
            if not reader.n_inputs:
                GaussNewtonFit(net).fit(RECIPE, reader.encode(features, actions), torch.randn(20))
        return counter.get_total_flops()

    assert operations(260) <= 2 * operations(130)


def test_a_q_net_of_many_actions_is_fitted():
    torch.manual_seed(0)
    reader = action_reader(spaces.Discrete(300), None, CPU)
    fit = GaussNewtonFit(QNet(2, [8], reader.n_outputs))
    values = torch.randn(300)
    for _ in range(30):
        actions = torch.randint(300, (1000, 1))
        loss = fit.fit(RECIPE, reader.encode(torch.randn(1000, 2), actions), values[actions[:, 0]])
    assert loss < 0.05


def test_new_statistics_of_the_targets_leave_q_as_it_was():
    reader = action_reader(spaces.Discrete(3), None, CPU)
    net, features, actions = QNet(2, [8], reader.n_outputs), torch.randn(6, 2), torch.arange(6)[:, None] % 3
    assert net.standardize(np.array([1.0, 5])).tolist() == [-1, 1]
    before = net.in_reward_units(net.values(reader.encode(features, actions)))
    net.standardize(np.array([-9.0, 31]))
    assert (net.mean, net.std) == pytest.approx((7, np.std([1, 5, -9, 31])))
    assert net.in_reward_units(net.values(reader.encode(features, actions))) == pytest.approx(before, abs=1e-4)


def test_a_gaussians_slopes_are_autograds_through_the_clipped_action():
    torch.manual_seed(0)
    reader = action_reader(spaces.Box(np.float32([0, -1]), np.float32([10, 1])), None, CPU)
    net, features, noise = QNet(5, [8, 8], 1), torch.randn(50, 3), torch.randn(50, 2)
    parameters = torch.tensor([[8.0, 0, 3, 0.5]] * 50, requires_grad=True)
    actions = parameters[:, :2] + parameters[:, 2:] * noise
    scaled = ((actions - torch.tensor([5.0, 0])) / torch.tensor([5.0, 1])).clamp(-1, 1)
    (expected,) = torch.autograd.grad(by_autograd(net, torch.cat([features, scaled], 1)).sum(), parameters)
    assert_close(reader.slopes(net, features, parameters.detach(), actions.detach())[0], expected)


def test_the_slopes_of_several_choices_average_to_those_of_the_whole_sum():
    torch.manual_seed(0)
    reader, logits = action_reader(spaces.MultiDiscrete([2, 3]), None, CPU), torch.randn(5, requires_grad=True)
    net, features = QNet(8, [8, 8], 1), torch.randn(1, 3).expand(6, 3)
    actions = torch.cartesian_prod(torch.arange(2), torch.arange(3))
    log_probs = torch.cat([logits[:2].log_softmax(0), logits[2:].log_softmax(0)])
    chances = (log_probs[actions[:, 0]] + log_probs[2 + actions[:, 1]]).exp()
    (expected,) = torch.autograd.grad(chances @ net.values(reader.encode(features, actions)), logits, retain_graph=True)
    slopes = chances.detach() @ reader.slopes(net, features, log_probs.detach().expand(6, 5), actions)[0]
    assert_close(torch.autograd.grad(log_probs @ slopes, logits)[0], expected)


@pytest.mark.parametrize(
    "space", [spaces.Discrete(3), spaces.MultiDiscrete([2, 3]), spaces.MultiBinary(2), spaces.Box(-1, 1, (2, 2))]
)
def test_the_fast_path_describes_the_policy_as_torch_does(space):
    policy = small(EVQ, Toy(action_space=space), n_steps=20).learn(60).policy
    steps = Episodes(torch.randn(5, 3), torch.tensor(np.stack([space.sample()] * 5)), [5])
    fast = make_sampler(policy, 1)
    assert fast.path == "numpy"
    assert_close(fast.distribution_parameters(steps), Sampler(policy, 1, "torch").distribution_parameters(steps))


@pytest.mark.parametrize(("signal", "low", "high"), [(0, 0, 0.25), (5, 0.6, 1)])
def test_the_mix_is_the_share_of_the_residuals_gradient_that_is_no_noise(signal, low, high, monkeypatch):
    """The Q net is all but frozen, so whatever the action earns stays in the residual."""
    rng = np.random.default_rng(0)
    env = Toy(length=1, reward=lambda action: signal * float(action) + rng.normal())
    for name, value in {"q_fit._STEP_SHARE": 1e-9, "q_net._OUTPUT_GAIN": 0, "evq._MIX_EVERY": 1}.items():
        monkeypatch.setattr(f"sb3_ev.algorithms.evq.{name}", value)
    recipe = {"sequences": 4, "policy_states": 1}
    model = EVQ("MlpPolicy", env, n_steps=64, learning_starts=0, replay_ratio=1, target_kl=1e-9, recipe=recipe, seed=0)
    assert low <= model.learn(64 * 25).logger.name_to_value["train/mix"] <= high
