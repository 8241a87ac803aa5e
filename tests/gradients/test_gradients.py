"""episode_gradients and the criteria, against one backward pass per step."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from sb3_contrib.common.recurrent.policies import RecurrentActorCriticPolicy
from stable_baselines3.common import policies
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn
from toys import VECTOR, actor_parameters, assert_close, brute_force, flat

from sb3_ev import Estimate, a2c, episode_gradients, evm, evs, evv, gradient_path
from sb3_ev.baseline.estimator import Estimator
from sb3_ev.gradients.scores import Scores
from sb3_ev.policies.episodes import Episodes

ACTION_SPACES = [spaces.Discrete(3), spaces.Box(-1, 1, (2,)), spaces.MultiDiscrete([2, 3]), spaces.MultiBinary(2)]
LENGTHS = st.lists(st.integers(1, 6), min_size=1, max_size=6)
IMAGE = spaces.Box(0, 255, (1, 36, 36), np.uint8)


def make_policy(observation_space=VECTOR, action_space=ACTION_SPACES[0], cls=policies.ActorCriticPolicy, **kwargs):
    policy = cls(observation_space, action_space, lambda _: 0.0, **{"net_arch": [5], "ortho_init": False, **kwargs})
    if hasattr(policy, "log_std"):
        nn.init.normal_(policy.log_std, std=0.3)
    return policy


def draw(space, n_steps):
    if isinstance(space, spaces.Dict):
        return {key: draw(entry, n_steps) for key, entry in space.items()}
    space.seed(int(torch.randint(1000, ())))
    return torch.as_tensor(np.stack([space.sample() for _ in range(n_steps)]))


def check(policy, lengths=(3, 1, 4), log_probs_of=None, **extra):
    """The matrix, and the slope of a random function of it, both equal brute force."""
    observations, actions = draw(policy.observation_space, sum(lengths)), draw(policy.action_space, sum(lengths))
    step_weights = torch.randn(sum(lengths), requires_grad=True)
    actual = episode_gradients(policy, observations, actions, step_weights, lengths, **extra)
    assert all(parameter.grad is None for parameter in policy.parameters())
    policy.set_training_mode(False)
    if log_probs_of:
        log_probs = log_probs_of(observations, actions)
    else:
        log_probs = policy.evaluate_actions(observations, actions.float(), **extra)[1]
    expected = brute_force(log_probs, actor_parameters(policy), step_weights, lengths)
    assert_close(actual, expected)
    direction = torch.randn_like(expected)
    assert_close(*(torch.autograd.grad(matrix, step_weights, direction)[0] for matrix in (actual, expected)))
    if gradient_path(policy) == "layerwise":
        each = brute_force(log_probs, actor_parameters(policy), torch.ones(sum(lengths)), [1] * sum(lengths))
        assert_close(Scores(policy, Episodes(observations, actions, lengths)).squared_norms, each.square().sum(1))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@given(
    widths=st.lists(st.integers(1, 7), max_size=3),
    activation=st.sampled_from([nn.Tanh, nn.ReLU, nn.Mish, nn.GELU, lambda: nn.ReLU(inplace=True)]),
    action_space=st.sampled_from(ACTION_SPACES),
    lengths=LENGTHS,
)
def test_random_mlps_take_the_fast_path_and_are_exact(widths, activation, action_space, lengths):
    policy = make_policy(action_space=action_space, net_arch=widths, activation_fn=activation)
    assert gradient_path(policy) == "layerwise"
    check(policy, lengths)


@given(lengths=LENGTHS, action_space=st.sampled_from(ACTION_SPACES), gamma=st.floats(0.1, 1))
def test_each_criterion_and_its_slope_equal_the_papers_formula(lengths, action_space, gamma):
    policy = make_policy(action_space=action_space)
    observations, actions = draw(VECTOR, sum(lengths)), draw(action_space, sum(lengths)).float()
    values, log_probs, _ = policy.evaluate_actions(observations, actions)
    returns = torch.randn(sum(lengths))
    advantages = returns - values.flatten()
    discounts = torch.cat([gamma ** torch.arange(length) for length in lengths])
    g = brute_force(log_probs, actor_parameters(policy), discounts * advantages, lengths)
    each = brute_force(log_probs, actor_parameters(policy), discounts * advantages, [1] * sum(lengths))
    formulas = {
        evv: g.norm(dim=1).square().mean() - g.mean(0).norm().square(),
        evm: g.norm(dim=1).square().mean(),
        evs: each.square().sum() / len(lengths),
        a2c: advantages.square().sum() / len(lengths),
    }
    estimator, episodes = Estimator(gamma), Episodes(observations, actions, lengths)
    batch = estimator.batch(episodes, returns.numpy(), np.concatenate([np.arange(length) for length in lengths]))
    estimate = estimator.estimate(Scores(policy, episodes), batch)
    critic = [*policy.mlp_extractor.value_net.parameters(), *policy.value_net.parameters()]
    for criterion, formula in formulas.items():
        losses = (criterion(estimate), formula)
        torch.testing.assert_close(*losses, rtol=1e-3, atol=1e-3)
        slopes = [flat(torch.autograd.grad(loss, critic, retain_graph=True)) for loss in losses]
        torch.testing.assert_close(*slopes, rtol=1e-3, atol=1e-3)


@given(
    lengths=LENGTHS,
    shape=st.sampled_from([(1500, 256), (256, 1500), (600, 600)]),
    action_space=st.sampled_from(ACTION_SPACES),
    n_distinct=st.integers(1, 24),
)
def test_a_short_batch_keeps_its_inner_products_in_fewer_columns(lengths, shape, action_space, n_distinct):
    space, n_steps = spaces.Box(0, 1, shape[:1]), sum(lengths)
    policy = make_policy(space, action_space, net_arch={"pi": [shape[1]], "vf": []})
    observations = draw(space, n_distinct)[torch.arange(n_steps) % n_distinct]
    actions, step_weights = draw(action_space, n_steps).float(), torch.randn(n_steps, requires_grad=True)
    rows = Scores(policy, Episodes(observations, actions, lengths), any_basis=True).gradients(step_weights)
    g = brute_force(policy.evaluate_actions(observations, actions)[1], actor_parameters(policy), step_weights, lengths)
    assert rows.shape[1] < g.shape[1] / 10
    products = rows @ rows.T, g @ g.T
    assert_close(*products, tolerance=1e-3)
    direction = torch.randn(len(lengths), len(lengths))
    assert_close(*(torch.autograd.grad(matrix, step_weights, direction)[0] for matrix in products), tolerance=1e-3)


def criteria_and_largest_score(policy, observations, actions, advantages, lengths, gamma):
    discounts = torch.cat([gamma ** torch.arange(length) for length in lengths])
    estimate = Estimate(
        advantages, lengths, lambda a: episode_gradients(policy, observations, actions, discounts * a, lengths)
    )
    scores = episode_gradients(policy, observations, actions, torch.ones(len(actions)), [1] * len(actions))
    return evv(estimate), evm(estimate), a2c(estimate), scores.square().sum(1).max()


@given(lengths=LENGTHS, gamma=st.floats(0.1, 1))
def test_corrected_proposition_5(lengths, gamma):
    policy, n_steps = make_policy(), sum(lengths)
    batch = draw(VECTOR, n_steps), draw(policy.action_space, n_steps), torch.randn(n_steps)
    variance, moment, least_squares, c_squared = criteria_and_largest_score(policy, *batch, lengths, gamma)
    horizon = sum(gamma ** (2 * t) for t in range(max(lengths)))
    assert variance <= moment * 1.0001
    assert moment <= c_squared * horizon * least_squares * 1.0001


def test_the_corrected_constant_is_tight_and_the_papers_fails():
    gamma, length = 0.99, 50
    batch = torch.ones(length, 3), torch.zeros(length), gamma ** torch.arange(length)
    _, moment, least_squares, c_squared = criteria_and_largest_score(make_policy(), *batch, [length], gamma)
    assert moment / (c_squared * least_squares) == pytest.approx(sum(gamma ** (2 * t) for t in range(length)), 1e-4)
    assert moment > 2 * c_squared * least_squares


class Extractor(BaseFeaturesExtractor):
    def __init__(self, space, layers, run=None):
        super().__init__(space, 1)
        self.layers = nn.Sequential(*layers())
        self.run = run or (lambda layers, x: layers(x))
        self.eval()
        self._features_dim = self(draw(space, 2).float()).shape[1]

    def forward(self, observations):
        return self.run(self.layers, observations).flatten(1)


def custom(layers, run=None, shape=(3,), **kwargs):
    extractor = {"features_extractor_class": Extractor, "features_extractor_kwargs": {"layers": layers, "run": run}}
    return make_policy(spaces.Box(-1, 1, shape), **extractor, **kwargs)


def tied():
    first, second = nn.Linear(3, 3), nn.Linear(3, 3)
    second.weight = first.weight
    return [first, nn.Tanh(), second]


def hooked():
    layer = nn.Linear(3, 3)
    layer.register_forward_hook(lambda layer, inputs, output: 2 * output)
    return [layer]


class Doubled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


class NumpySine(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.slope = np.cos(x.numpy(force=True))
        return x.sin()

    @staticmethod
    def backward(ctx, upstream):
        return torch.as_tensor(ctx.slope * upstream.numpy(force=True))


def linear():
    return [nn.Linear(3, 3)]


FAST = {
    "NatureCNN": lambda: make_policy(
        IMAGE, cls=policies.ActorCriticCnnPolicy, features_extractor_kwargs={"features_dim": 4}
    ),
    "Dict": lambda: make_policy(
        spaces.Dict(image=IMAGE, vector=VECTOR, state=spaces.Discrete(3)),
        ACTION_SPACES[1],
        policies.MultiInputActorCriticPolicy,
        features_extractor_kwargs={"cnn_output_dim": 4},
    ),
    "grouped": lambda: custom(lambda: [nn.Conv2d(2, 4, 3, 2, 1, 2, groups=2), nn.ReLU(True)], shape=(2, 8, 7)),
    "same": lambda: custom(lambda: [nn.Conv2d(1, 2, (3, 5), padding="same", bias=False)], shape=(1, 5, 5)),
    "circular": lambda: custom(lambda: [nn.Conv1d(2, 2, 3, padding=1, padding_mode="circular")], shape=(2, 5)),
    "3d": lambda: custom(lambda: [nn.Conv3d(1, 2, 2)], shape=(1, 3, 3, 3)),
    "tokens": lambda: custom(lambda: [nn.Linear(3, 4), nn.ReLU(True), nn.Linear(4, 2)], shape=(5, 3)),
    "dropout": lambda: custom(lambda: [nn.Linear(3, 9), nn.Dropout()]).train(),
    "skip": lambda: custom(linear, lambda layers, x: (y := layers(x)) + y.tanh()),
    "frozen": lambda: custom(lambda: [nn.Linear(3, 3), nn.LayerNorm(3).requires_grad_(False)]),
    "layer norm": lambda: custom(lambda: [nn.Linear(3, 4), nn.LayerNorm(4), nn.ReLU(True)]),
    "token norm": lambda: custom(lambda: [nn.LayerNorm(3, bias=False), nn.LayerNorm((5, 3))], shape=(5, 3)),
    "embedding": lambda: custom(lambda: [nn.Embedding(4, 2)], lambda layers, x: layers((2 * x[:, 0] + 2).long() % 4)),
    "padded tokens": lambda: custom(
        lambda: [nn.Embedding(3, 2, padding_idx=1)], lambda layers, x: layers((x.abs() * 2.9).long() % 3), (6,)
    ),
    "unshared": lambda: custom(linear, share_features_extractor=False),
    "python function": lambda: custom(linear, lambda layers, x: NumpySine.apply(layers(x))),
}
SLOW = {
    "tied": (lambda: custom(tied), "more than once"),
    "reused": (lambda: custom(linear, lambda layers, x: layers(layers(x))), "more than once"),
    "functional": (lambda: custom(linear, lambda layers, x: layers(x) @ layers[0].weight), "more than once"),
    "subclass": (lambda: custom(lambda: [Doubled(3, 3)]), "Doubled"),
    "hook": (lambda: custom(hooked), "no rule"),
    "parametrized": (lambda: custom(lambda: [nn.utils.parametrizations.weight_norm(nn.Linear(3, 3))]), "no rule"),
    "group norm": (lambda: custom(lambda: [nn.Linear(3, 4), nn.GroupNorm(1, 4)]), "GroupNorm"),
    "batch norm": (lambda: custom(lambda: [nn.BatchNorm1d(3)]).train(), "BatchNorm1d"),
    "prelu": (lambda: make_policy(activation_fn=nn.PReLU), "PReLU"),
    "reordered": (lambda: custom(linear, lambda layers, x: layers(x.flip(0)).flip(0)), "reorders"),
    "folded": (lambda: custom(linear, lambda layers, x: layers(x.flatten(0, 1)).view(len(x), -1), (2, 3)), "no rule"),
    "attention": (
        lambda: custom(lambda: [nn.TransformerEncoderLayer(4, 2, 8, batch_first=True)], shape=(3, 4)),
        "no rule",
    ),
    "no second derivative": (lambda: custom(lambda: [Doubled(3, 3), nn.Hardsigmoid()]), "Doubled"),
    "backward in numpy": (
        lambda: custom(lambda: [Doubled(3, 3)], lambda layers, x: NumpySine.apply(layers(x))),
        "Doubled",
    ),
}


@pytest.mark.parametrize("name", FAST)
def test_networks_with_rules(name):
    policy = FAST[name]()
    assert gradient_path(policy) == "layerwise"
    check(policy)


@pytest.mark.parametrize("name", SLOW)
def test_networks_without_rules_fall_back_and_say_why(name):
    make, reason = SLOW[name]
    policy = make()
    assert gradient_path(policy).startswith("autograd: ")
    assert reason in gradient_path(policy)
    check(policy)


@pytest.mark.parametrize("name", ["group norm", "tied", "backward in numpy"])
def test_a_network_without_rules_gets_an_unbiased_leverage(name):
    policy, observations, actions = SLOW[name][0](), draw(VECTOR, 3), torch.tensor([0, 1, 2])
    scores = Scores(policy, Episodes(observations, actions, [2, 1]))
    draws = torch.stack([scores._map.squared_norms() for _ in range(150)])
    each = brute_force(
        policy.evaluate_actions(observations, actions)[1], actor_parameters(policy), torch.ones(3), [1] * 3
    )
    assert ((draws.mean(0) - each.square().sum(1)).abs() < 3.5 * draws.std(0) / 150**0.5).all()


def test_masks_shape_the_scores():
    policy = make_policy(cls=MaskableActorCriticPolicy, action_space=spaces.Discrete(5))
    observations, actions = draw(VECTOR, 6), torch.tensor([0, 1, 2, 0, 1, 2])
    masks, ones = torch.tensor([[1, 1, 1, 0, 1]] * 6), torch.ones(6)
    actual = episode_gradients(policy, observations, actions, ones, [2, 4], action_masks=masks)
    log_probs = policy.evaluate_actions(observations, actions, masks)[1]
    assert_close(actual, brute_force(log_probs, actor_parameters(policy), ones, [2, 4]))
    assert actual[:, -2].tolist() == pytest.approx([0, 0], abs=1e-6)  # The masked action's bias.


def test_an_lstm_is_differentiated_through_whole_episodes():
    policy = make_policy(cls=RecurrentActorCriticPolicy, lstm_hidden_size=4, n_lstm_layers=2)
    starts = torch.tensor([1.0, 0, 0, 1, 1, 0, 0, 0])

    def log_probs_of(observations, actions):
        memory = (torch.ones(2, 1, 4),) * 2
        return policy.get_distribution(observations, memory, starts)[0].log_prob(actions)

    assert gradient_path(policy) == "autograd: the policy has an LSTM"
    check(policy, (3, 1, 4), log_probs_of)


def test_second_derivatives_in_the_weights():
    policy, observations, actions = make_policy(), draw(VECTOR, 4), torch.tensor([0, 1, 2, 0])
    log_probs = policy.evaluate_actions(observations, actions)[1]
    matrices = (
        lambda w: episode_gradients(policy, observations, actions, w, [1, 3]),
        lambda w: brute_force(log_probs, actor_parameters(policy), w, [1, 3]),
    )
    hessians = [torch.autograd.functional.hessian(lambda w, f=f: f(w).square().sum(), torch.ones(4)) for f in matrices]
    assert_close(*hessians)


def test_the_policy_keeps_its_mode():
    policy = make_policy().train()
    with torch.no_grad():
        episode_gradients(policy, draw(VECTOR, 2), torch.zeros(2, 1), torch.ones(2), [2])
    assert all(module.training for module in policy.modules())


@pytest.mark.parametrize(
    ("shape", "lengths", "message"),
    [
        ((4,), [2, 3], "add up to 5"),
        ((4,), [4, 0], "one step or more"),
        ((4,), [], "one or more"),
        ((4, 1), [4], "Fla"),
    ],
)
def test_bad_batches_are_refused(shape, lengths, message):
    with pytest.raises(ValueError, match=message):
        episode_gradients(make_policy(), draw(VECTOR, 4), torch.zeros(4), torch.ones(shape), lengths)
