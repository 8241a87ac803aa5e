import os
import sys
from pathlib import Path

import gymnasium as gym
import pytest
from toys import Counter

from sb3_ev.study import compare


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Processes that a test starts need its environments, and this checkout in place of an installed one.
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, Path(__file__).parents[1:3])))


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


@pytest.fixture
def counting(register):
    """A study of tasks whose every episode pays its length."""
    for length in (2, 3, 5):
        register(f"my/Pays{length}-v0", Counter, length=length)

    def run(lengths, methods=("reinforce", "evv"), **options):
        options = {"seeds": 2, "n_timesteps": 20, "probes": 0, "eval_episodes": 2} | options
        options.setdefault("hyperparams", {"n_episodes": 2})
        return compare([f"my/Pays{length}-v0" for length in lengths], methods, **options)

    return run


@pytest.fixture(autouse=True)
def few_held_out_scenarios(monkeypatch, request):
    """The default number would take longer than most of these tests' training."""
    if request.path.name != "test_held_out.py":
        monkeypatch.setattr("sb3_ev.study.planning.plan._DEFAULT_EPISODES", 2)
