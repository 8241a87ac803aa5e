"""sb3-ev compare and plot."""

import json
import multiprocessing
import os
import runpy
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import psutil
import pytest
from stable_baselines3.common.env_util import make_vec_env
from toys import Toy

from sb3_ev import EVPG
from sb3_ev.cli import main
from sb3_ev.study import compare

SMALL = "-n 100 --probes 2 --probe-episodes 3 --eval-episodes 2"


@pytest.fixture
def start():
    """Start the command in a fork, which need not import torch again, and end any that outlives the test."""
    started = []

    def command(words):
        sys.argv = ["sb3-ev", *words]
        runpy.run_module("sb3_ev", run_name="__main__")

    def run(words):
        started.append(multiprocessing.get_context("fork").Process(target=command, args=(words,)))
        started[-1].start()
        return started[-1]

    yield run
    for process in started:
        process.kill()
        process.join()


def troubled(flags):
    """A command line for a study whose seed 1 obeys the file 'switch'."""
    settings = f"env_kwargs:{{'switch': {str(Path('switch').resolve())!r}}}"
    words = f"compare --env Troubled-v0 --gym-packages study_envs --methods evv --seeds 3 {SMALL} {flags}"
    return [*words.split(), "-params", settings]


def curves(folder):
    paths = sorted(Path(folder).glob("runs/*/*.csv"))
    return {str(path.relative_to(folder)): pd.read_csv(path).drop(columns="seconds").to_csv() for path in paths}


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_the_command_runs_every_method_and_draws_every_figure(capsys):
    methods = "reinforce reinforce-centred a2c evm-uncentred EVv sb3-a2c sb3-ppo"
    assert main(f"compare --env CartPole-v1 --methods {methods} --seeds 2 {SMALL} -n 300".split()) == 0
    summary = pd.read_csv("study/summary.csv", index_col="method")
    # The packaged entry for this task tunes an optimizer.
    evpg = ["EVPG (least squares, optimizer)", "EVPG (evm, uncentred)", "EVPG (evv, optimizer)"]
    assert summary["label"].tolist() == ["Reinforce", "Reinforce (centred, optimizer)", *evpg, "SB3 PPO", "SB3 A2C"]
    assert (summary["final_reward_low"] <= summary["final_reward"]).all()
    assert summary.loc["reinforce", "ratio"] == 1
    assert "EVPG (evv, optimizer)" in capsys.readouterr().out

    facts = {name: json.loads(Path(f"study/runs/{name}/seed-1.json").read_text()) for name in summary.index}
    ours = [facts[name]["hyperparams"] for name in summary.index[:5]]
    differing = {key for settings in ours for key in ours[-1] if settings.get(key, "absent") != ours[-1][key]}
    assert differing == {"criterion", "baseline_learning_rate", "center_returns"}
    assert {"sb3-ev", "torch", "gymnasium", "stable-baselines3"} <= facts["sb3-ppo"]["versions"].keys()

    assert main(["plot", "study", "--by", "update", "--formats", "svg"]) == 0
    names = ["reward", "spread", "variance", "ratio", "relative", "overview"]
    expected = {f"{name}-by-{ending}" for name in names for ending in ("step.png", "update.svg")}
    expected |= {f"{name}.{ending}" for name in ("time-per-step", "reward-by-second") for ending in ("png", "svg")}
    assert set(os.listdir("study/figures")) == expected


@pytest.mark.usefixtures("no_figures")
def test_a_run_is_what_the_python_line_trains():
    Path("plain.yml").write_text("default: {policy: MlpPolicy, n_timesteps: 500, n_episodes: 2}")
    result = compare("CartPole-v1", ["evm"], seeds=[3], conf_file="plain.yml", probes=2, probe_episodes=2)
    model = EVPG("MlpPolicy", make_vec_env("CartPole-v1"), criterion="evm", n_episodes=2, seed=3).learn(500)
    stored = pd.read_csv("study/runs/evm/seed-3.csv")
    rewards = np.reshape([info["r"] for info in model.ep_info_buffer], (-1, 2)).mean(1)
    assert stored["reward"].dropna().tolist() == rewards.tolist()
    assert stored["probe"].dropna().tolist() == [0, 1, 2]
    assert result.summary.loc["evm", "final_reward"] == pytest.approx(
        stored["reward"][stored["timesteps"] >= 0.9 * model.num_timesteps].mean()
    )


@pytest.mark.usefixtures("no_figures")
def test_a_race_stops_at_the_goal_and_counts_failures():
    settings = {"seeds": 2, "n_timesteps": 1000, "probes": 0}
    won = compare("CartPole-v1", ["evv", "sb3-a2c"], goal=1, out="won", **settings).summary
    assert won["reached_goal"].tolist() == [2, 2]
    assert pd.read_csv("won/runs/sb3-a2c/seed-0.csv")["episodes"].sum() in range(20, 28)
    lost = compare("CartPole-v1", "evv", goal=501, out="lost", **settings).summary.loc["evv"]
    assert (lost["reached_goal"], lost["goal_seconds"]) == (0, np.inf)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("trouble", "jobs", "message"),
    [("raise", 1, "simulator broke\nand said more"), ("exit", 1, "gave up"), ("die", 2, "exit code 9")],
)
def test_a_failed_run_loses_no_other_and_is_tried_again(trouble, jobs, message, capsys, monkeypatch):
    # A forked worker starts at once. The test of a stopped study starts one in the usual way.
    monkeypatch.setattr("sb3_ev.study.running.executors.get_context", lambda _: multiprocessing.get_context("fork"))
    Path("switch").write_text(trouble)
    assert main(troubled(f"--jobs {jobs}")) == 1
    assert message in capsys.readouterr().err
    assert message in Path("study/runs/evv/seed-1.error").read_text()
    assert list(curves("study")) == ["runs/evv/seed-0.csv", "runs/evv/seed-2.csv"]

    Path("switch").unlink()
    finished = Path("study/runs/evv/seed-0.csv").read_bytes()
    assert main(troubled("--seeds 4")) == main(troubled("--seeds 4 --out whole")) == 0
    assert Path("study/runs/evv/seed-0.csv").read_bytes() == finished
    assert not Path("study/runs/evv/seed-1.error").exists()
    assert curves("study") == curves("whole")


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("ending", "flags", "exit_code"),
    [(signal.SIGINT, "", 130), (signal.SIGKILL, "--jobs 2 --first-seed 1 --seeds 1", -9)],
)
def test_a_stopped_study_leaves_no_worker_and_goes_on(start, ending, flags, exit_code):
    Path("switch").write_text("hang")
    assert main(troubled("--seeds 1")) == 0
    process = start(troubled(flags))
    wait_for(Path("switch.pid").exists)
    worker = psutil.Process(int(Path("switch.pid").read_text()))
    os.kill(process.pid, ending)
    wait_for(lambda: process.exitcode is not None, 60)
    assert process.exitcode == exit_code
    wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE, 30)
    Path("switch").unlink()
    assert main(troubled("")) == main(troubled("--out whole")) == 0
    assert curves("study") == curves("whole")


@pytest.mark.usefixtures("no_figures")
def test_a_folder_takes_one_command_at_a_time(start, capsys):
    """The first runs in a task's folder and has finished nothing, so the folder would take any settings."""
    Path("switch").write_text("hang")
    first = start(troubled("--first-seed 1 --out study/Troubled-v0"))
    wait_for(Path("switch.pid").exists)
    manifest = Path("study/Troubled-v0/study.json").read_bytes()
    Path("switch").unlink()
    Path("scale.yml").write_text("Troubled-v0: [0, 1]")
    for flags in ("--out study/Troubled-v0", "--out study --scale scale.yml"):
        assert main(troubled(f"-n 50 {flags}")) == 2
        assert f"Another command is running in {Path('study/Troubled-v0')}" in capsys.readouterr().err
    assert Path("study/Troubled-v0/study.json").read_bytes() == manifest
    first.kill()
    first.join()
    assert main(troubled("-n 50 --out study/Troubled-v0")) == 0


@pytest.mark.usefixtures("no_figures")
def test_a_command_that_another_overtakes_while_it_plans_is_refused(register):
    options = {"seeds": 1, "n_timesteps": 20, "probes": 0}
    others = [lambda: compare("Slow-v0", "evv", hyperparams={"gamma": 0.5}, **options)]

    def slow_to_start():
        if others:
            others.pop()()
        return Toy()

    with pytest.raises(BlockingIOError, match="has just changed"):
        compare(register("Slow-v0", slow_to_start), "evv", **options)
    assert json.loads(Path("study/study.json").read_text())["settings"]["hyperparams"]["gamma"] == 0.5


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Its scheduler lacks this package, and its worker is a daemon, as Dask's are by default.

    The worker is a fork of a nanny that has imported this package, so that it restarts at once.
    """
    file = tmp_path_factory.mktemp("cluster") / "scheduler.json"
    variables = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[1:3])),
        "DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD": "fork",
        "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "1",
    }

    def dask(first, *words):
        script = f"import runpy, sys\n{first}\nrunpy.run_module('dask', run_name='__main__')"
        quiet = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-c", script, *words, "--scheduler-file", str(file), *quiet]
        return subprocess.Popen(command, stderr=subprocess.DEVNULL, env=variables)

    scheduler = dask("sys.modules['sb3_ev'] = None", "scheduler", "--port", "0")
    nanny = dask("import sb3_ev.study, torch._dynamo; sb3_ev.zoo.register()", "worker", "--nthreads", "2")
    try:
        wait_for(lambda: file.exists() and "}" in file.read_text())
        yield json.loads(file.read_text())["address"], psutil.Process(nanny.pid)
    finally:
        for process in (nanny, scheduler):
            process.kill()
            process.wait()


@pytest.mark.usefixtures("no_figures")
def test_a_run_that_kills_its_dask_worker_fails_alone(cluster):
    Path("switch").write_text("die")
    assert main(troubled(f"--seeds 5 --scheduler {cluster[0]}")) == 1
    assert list(curves("study")) == [f"runs/evv/seed-{seed}.csv" for seed in (0, 2, 3, 4)]
    assert "KilledWorker" in Path("study/runs/evv/seed-1.error").read_text()


@pytest.mark.usefixtures("no_figures")
def test_a_dask_cluster_that_loses_a_worker_gives_the_local_curves(cluster):
    address, nanny = cluster

    def kill_the_worker():
        wait_for(Path("switch.pid").exists)
        Path("switch").unlink()
        {worker.pid: worker for worker in nanny.children(recursive=True)}[int(Path("switch.pid").read_text())].kill()

    Path("switch").write_text("hang")
    with ThreadPoolExecutor() as threads:
        killing = threads.submit(kill_the_worker)
        assert main(troubled(f"--scheduler {address}")) == 0
    killing.result()
    assert main(troubled("--out local")) == 0
    assert len(curves("local")) == 3
    assert curves("study") == curves("local")


def test_a_scheduler_that_does_not_answer(monkeypatch, capsys):
    monkeypatch.setattr("sb3_ev.study.running.executors._CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        assert main(troubled(f"--scheduler 127.0.0.1:{reserved.getsockname()[1]}")) == 2
    assert "dask scheduler" in capsys.readouterr().err


ONE_RUN = f"compare --env CartPole-v1 --methods evv --seeds 1 {SMALL}"


@pytest.fixture(scope="module")
def finished_study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished") / "study"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys.modules["sb3_ev.study.compare"], "plot", lambda *_: [])
        assert main([*ONE_RUN.split(), "--out", str(folder)]) == 0
    return folder


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-n 300", "n_timesteps is 100 there and 300 here"),
        ("-params gamma:0.5", "gamma"),
        ("--probes 3", "probes"),
        ("--eval-episodes 3", "eval_episodes is 2 there and 3 here"),
        ("--rule math:nothing", "The rule math:nothing cannot be imported"),
        ("--rule numpy:negative", "The rule numpy:negative cannot run on CartPole-v1. It returned"),
        ("--env Acrobot-v1", "env is 'CartPole-v1'"),
        ("--out study/runs", "not a study"),
        ("--out new --methods ppo", "Did you mean 'sb3-ppo'"),
        ("--out new -params n_episodes:1", "n_episodes >= 2"),
        ("--out new -params gama:0.9", "Did you mean 'gamma'"),
        ("--out new --env CartPole-v9", "Did you mean"),
        ("--out new --seeds 0", "one seed or more"),
        ("--out new --seeds 10000000000", "more than 10,000"),
        ("--out new --first-seed 4294967296", "--first-seed"),
        ("--out new --probe-episodes 10000000000", "probe_episodes"),
        ("--out new --jobs 0", "jobs must be"),
        ("--out new --device gpu", "device must be"),
        ("--env Pendulum-v1 Acrobot-v1", "Name that task too"),
        ("--env CartPole-v1 Acrobot-v1 -n 300", "n_timesteps is 100 there"),
        ("--out new --env CartPole-v1 Acrobot-v1 --goal 5", "goal"),
        ("--out new --env CartPole-v1 Blackjack-v1 -params policy:MlpPolicy", "evv cannot run on Blackjack-v1"),
        ("--out new --env Pendulum-v1 CartPole-v1 --methods sb3-sac", "sb3-sac cannot run on CartPole-v1"),
        ("--out new --methods evm=evv gamma:0.5", "name of its own"),
        ("--out new --methods ../up=evv gamma:0.5", "cannot name a variant"),
        ("--out new --methods x=evv gamma:0.5 X=evv gamma:0.6", "Two methods"),
        ("--out new --methods x=evv frame_stack:2", "same task"),
        ("--out new --methods x=evv gama:0.5", "Did you mean 'gamma'"),
    ],
)
def test_a_refused_study_touches_nothing(flags, message, finished_study, capsys):
    shutil.copytree(finished_study, "study")
    before = {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}
    assert main(f"{ONE_RUN} {flags}".split()) == 2
    assert message in capsys.readouterr().err
    assert {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")} == before


@pytest.mark.usefixtures("no_figures")
def test_an_environment_gets_its_arguments_unchanged_and_cannot_change_under_a_study():
    gym.register("Toy-v0", Toy, max_episode_steps=9)
    settings = {"n_timesteps": 10, "probes": 0, "hyperparams": {"env_kwargs": {"length": (1, 1)}}}
    assert not compare("Toy-v0", "evv", seeds=1, **settings).failures
    assert not compare("Toy-v0", "evv", seeds=2, **settings).failures
    gym.spec("Toy-v0").max_episode_steps = 5
    with pytest.raises(ValueError, match="max_episode_steps is 9 there and 5 here"):
        compare("Toy-v0", "evv", seeds=3, **settings)
