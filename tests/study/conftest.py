import sys
from pathlib import Path

import gymnasium as gym
import pytest

import sb3_ev.study  # noqa: F401 (no_figures finds it in sys.modules)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]))


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(sys.modules["sb3_ev.study.compare"], "plot", lambda *_: [])


@pytest.fixture
def register(monkeypatch):
    """Registers an environment for one test, and gives its id."""

    def add(env_id, entry_point, **kwargs):
        spec = gym.envs.registration.EnvSpec(env_id, entry_point, kwargs=kwargs, disable_env_checker=True)
        monkeypatch.setitem(gym.registry, env_id, spec)
        return env_id

    return add
