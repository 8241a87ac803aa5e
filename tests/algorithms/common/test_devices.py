"""Every class on a device other than the CPU."""

import io
from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces
from pretend_device import DEVICE, PretendDevice, is_marked
from stable_baselines3 import PPO
from toys import TINY, Masked, Toy, Watch, every_algorithm, small, weights

from sb3_ev import EVAC, EVPG, GradientVarianceCallback, gradient_variance

pytestmark = pytest.mark.filterwarnings("ignore:You are trying to run")
LSTM = TINY | {"lstm_hidden_size": 4}
TASKS = {
    "gaussian": (lambda: Toy(spaces.Box(-1, 1, (3,), np.float64), spaces.Box(-1, 1, (2,), np.float64)), "MlpPolicy"),
    "masked": (lambda: Masked(spaces.MultiDiscrete([3, 3])), "MaskableMlpPolicy"),
    "dict": (lambda: Toy(spaces.Dict(a=spaces.Discrete(3), b=spaces.Box(-1, 1, (2,)))), "MultiInputPolicy"),
}


@pytest.fixture(autouse=True)
def device():
    with PretendDevice() as pretended:
        yield pretended


def assert_learns(model, n_steps=40):
    before = weights(model).cpu()
    after = weights(model.learn(n_steps, Watch(lambda callback: callback.locals["values"].item()))).cpu()
    assert all(map(is_marked, model.policy.parameters()))
    assert after.isfinite().all()
    assert not after.equal(before)


def test_the_device_is_strict_and_yet_takes_ppo():
    there, lstm = torch.ones(2, device=DEVICE), torch.nn.LSTM(2, 2).to(DEVICE).eval()
    for refused in (there.numpy, there.double, lambda: there + torch.ones(2), lstm(there[None])[0].sum().backward):
        with pytest.raises((TypeError, RuntimeError), match=r"device|cuDNN"):
            refused()
    assert_learns(PPO("MlpPolicy", Toy(), n_steps=8, batch_size=8, n_epochs=1, policy_kwargs=TINY, device=DEVICE), 8)


@every_algorithm
@pytest.mark.parametrize("task", TASKS)
def test_a_model_learns_is_probed_and_loads(algorithm, task):
    make_env, policy = TASKS[task]
    assert_learns(model := small(algorithm, make_env(), policy, device=DEVICE))
    assert gradient_variance(model, make_env(), 2, seed=0).variance > 0
    model.save(file := io.BytesIO())
    assert_learns(algorithm.load(file, make_env(), device=DEVICE), 20)


@pytest.mark.parametrize(("algorithm", "settings"), [(EVAC, {}), (EVPG, {"step": "natural"})])
def test_an_lstm_takes_a_natural_step_even_after_the_tf32_switch(algorithm, settings, request):
    if conv := getattr(torch.backends.cudnn, "conv", None):
        request.addfinalizer(partial(setattr, conv, "fp32_precision", conv.fp32_precision))
        conv.fp32_precision = "ieee"
    assert_learns(small(algorithm, Toy(), "MlpLstmPolicy", policy_kwargs=LSTM, device=DEVICE, **settings), 20)
    assert torch.backends.cudnn.enabled


def test_the_probe_leaves_the_devices_generator_alone():
    def trained(*callbacks):
        return weights(small(EVPG, Toy(), device=DEVICE).learn(20, list(callbacks))).cpu()

    assert trained(GradientVarianceCallback(Toy(), 2, every=1)).equal(trained())


def test_siblings_act_apart_where_a_reset_seeds_torch():
    class SeedsTorch(Toy):
        def reset(self, *, seed=None, options=None):
            if seed is not None:
                torch.manual_seed(seed)
            return super().reset(seed=seed)

    env = SeedsTorch(action_space=spaces.Box(-1, 1, (1,)), length=3)
    first, second = (
        small(EVPG, env, criterion="evs", group_size=2, device=DEVICE).learn(1).rollout_buffer.actions.reshape(2, 3)
    )
    assert not np.array_equal(first, second)
