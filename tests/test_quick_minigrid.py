"""The benchmarks' short cut on MiniGrid must be the paper's task and networks."""

import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from minigrid.wrappers import FlatObsWrapper

from sb3_ev import EVPG

QUICK = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "quick_minigrid.py"))


@pytest.mark.parametrize("task", ["MiniGrid-Unlock-v0", "MiniGrid-GoToDoor-5x5-v0"])
def test_it_leaves_out_nothing_but_zeros(task):
    quick, plain = QUICK["QuickFlatObs"](gym.make(task)), FlatObsWrapper(gym.make(task))
    # Never dropping the key gets Unlock's door opened.
    actions = np.random.default_rng(0).choice([0, 1, 2, 2, 3, 5, 6], 2500)
    actions[:600:5], earned = 4, 0
    results = quick.reset(seed=0), plain.reset(seed=0)
    for action in actions:
        (narrow, *ours), (wide, *theirs) = results
        assert ours == theirs
        assert np.array_equal(narrow, wide[quick.columns])
        assert narrow.sum() == wide.sum()
        if len(ours) > 1 and any(ours[1:3]):
            earned += ours[0]
            results = quick.reset(), plain.reset()
        else:
            results = quick.step(action), plain.step(action)
    assert earned > 0


def test_the_first_layers_start_as_the_wide_ones_would():
    settings = {"learning_rate": 0, "n_episodes": 2, "policy_kwargs": {"ortho_init": False}}
    model = EVPG("MlpPolicy", QUICK["QuickFlatObs"](gym.make("MiniGrid-GoToDoor-5x5-v0")), **settings)
    nets = model.learn(1, QUICK["StartAsIfWide"]()).policy.mlp_extractor
    for layer in (nets.policy_net[0], nets.value_net[0]):
        assert layer.weight.abs().max().item() == pytest.approx(2835**-0.5, 0.01)
