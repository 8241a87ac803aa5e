"""Policies of the user's own, of which nothing may be assumed."""

import io

import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn
from torch.distributions import Bernoulli, Normal, kl_divergence
from toys import TINY, Toy, Watch, every_algorithm, flat, small

from sb3_ev import EVAC, EVPG, Reinforce
from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.policies.episodes import Episodes


class SwitchAndDial(DiagGaussianDistribution):
    """The first number of an action is a bit, of which ``distribution`` knows nothing."""

    def proba_distribution(self, outputs, log_std):
        self.switch, self.distribution = Bernoulli(logits=outputs[:, 0]), Normal(outputs[:, 1], log_std[1].exp())
        return self

    def log_prob(self, actions):
        return self.switch.log_prob(actions[:, 0]) + self.distribution.log_prob(actions[:, 1])

    def entropy(self):
        return self.switch.entropy() + self.distribution.entropy()

    def sample(self):
        return torch.stack([self.switch.sample(), self.distribution.sample()], 1)


class Hybrid(ActorCriticPolicy):
    def _build(self, lr_schedule):
        self.action_dist = SwitchAndDial(2)
        super()._build(lr_schedule)


@pytest.mark.parametrize(
    ("algorithm", "batch"), [(EVAC, {"n_steps": 400}), (EVPG, {"n_episodes": 400, "step": "natural"})]
)
def test_the_trust_region_covers_all_of_a_hybrid_action(algorithm, batch):
    env = Toy(action_space=spaces.Box(-1, 1, (2,)), length=1, reward=lambda action: float(action[0]))
    model, states = (
        algorithm(Hybrid, env, target_kl=0.01, seed=0, policy_kwargs=TINY, **batch).learn(1),
        torch.rand(500, 3),
    )

    def parts():
        found = model.policy.get_distribution(2 * states - 1)
        return found.switch, found.distribution

    with torch.no_grad():
        before = parts()
    model.learn(1)
    true = sum(kl_divergence(old, new).mean().item() for old, new in zip(before, parts(), strict=True))
    assert true == pytest.approx(model.logger.name_to_value["train/kl"], rel=0.3)
    assert 0.005 < true < 0.02


class Branches(nn.Module):
    """Rows whose first observation is negative have a critic of their own."""

    latent_dim_pi = latent_dim_vf = 3

    def __init__(self):
        super().__init__()
        self.usual, self.rare = nn.Linear(3, 3), nn.Linear(3, 3)

    def forward_actor(self, features):
        return features

    def forward_critic(self, features):
        rows = features[:, :1] < 0
        return torch.where(rows, self.rare(features), self.usual(features)) if rows.any() else self.usual(features)

    def forward(self, features):
        return features, self.forward_critic(features)


class Branching(ActorCriticPolicy):
    def _build_mlp_extractor(self):
        self.mlp_extractor = Branches()


@pytest.mark.filterwarnings("error:The saved optimizer")
@pytest.mark.parametrize("algorithm", [each for each in ALGORITHMS.values() if each is not Reinforce])
def test_a_critic_that_only_real_steps_reach_is_trained_also_after_loading(algorithm):
    small(algorithm, Toy(), Branching).learn(30).save(file := io.BytesIO())
    model = algorithm.load(file, Toy())
    before = flat(model.policy.mlp_extractor.rare.parameters())
    assert not flat(model.learn(100).policy.mlp_extractor.rare.parameters()).equal(before)


class Centred(BaseFeaturesExtractor):
    def __init__(self, space):
        super().__init__(space, 3)
        self.mean, self.dropout = np.zeros(3, np.float32), nn.Dropout()

    def forward(self, observations):
        assert not self.dropout.training
        if self.training:
            self.mean = observations.mean(0).numpy()
        return observations - torch.as_tensor(self.mean)


@every_algorithm
def test_a_normalizer_of_the_users_own_follows_the_batches_and_holds_still_in_play(algorithm):
    model = small(
        algorithm, Toy(spaces.Box(9, 11, (3,)), length=5), policy_kwargs={"features_extractor_class": Centred}
    )
    extractor, means = model.policy.features_extractor, []
    model.learn(30, Watch(lambda _: means.append(extractor.mean[0])))
    assert len(set(means)) == 3
    assert extractor.mean == pytest.approx(10, abs=0.7)


@pytest.mark.parametrize(
    ("space", "rows"),
    [
        (spaces.Discrete(2**16), torch.zeros(2000)),
        (spaces.Dict(a=spaces.MultiDiscrete([2**15, 2**15])), {"a": torch.zeros(2000, 2)}),
    ],
)
def test_categories_count_as_their_one_hot_rows_in_a_chunk(space, rows):
    policy = EVAC("MultiInputPolicy" if isinstance(rows, dict) else "MlpPolicy", Toy(space), policy_kwargs=TINY).policy
    chunks = Episodes(rows, torch.zeros(2000), [2000]).chunks(policy)
    assert [len(chunk.actions) for chunk in chunks] == [511, 511, 511, 467]


def test_long_batches_of_images_make_passes_of_few_sizes():
    policy = EVAC("MlpPolicy", Toy(), policy_kwargs=TINY).policy
    frame, sizes = torch.zeros(1, 4, 84, 84, dtype=torch.uint8), set()
    for n_steps in range(75, 300):
        chunks = Episodes(frame.expand(n_steps, -1, -1, -1), torch.arange(n_steps), [n_steps]).chunks(policy)
        assert torch.cat([chunk.actions for chunk in chunks]).tolist() == list(range(n_steps))
        sizes.update(len(chunk.actions) for chunk in chunks)
    assert sizes == {*range(1, 8), *range(8, 74, 8), 74}
