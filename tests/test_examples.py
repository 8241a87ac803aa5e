"""The examples, run as a user runs them."""

import re
import subprocess
import sys
from pathlib import Path

import pandas as pd

EXAMPLES = Path(__file__).parent.parent / "examples"


def run(name, folder, *arguments):
    command = [sys.executable, EXAMPLES / name, *arguments]
    return subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout


def printed(label, output):
    return re.search(rf"{label}: (\S+)", output)[1]


def test_the_demo_with_its_quick_start(tmp_path):
    output = run("demo.py", tmp_path)
    table = pd.read_csv(next(tmp_path.glob("runs/study-*/summary.csv")), index_col="label")
    assert table["ratio"].drop("Reinforce").max() < 0.8 < table.loc["Reinforce", "ratio"]
    assert table.loc["EVPG (evv)", "mean_reward"] > table.loc["Reinforce", "mean_reward"]
    assert float(printed("Evaluation reward", output)) > -300
    assert (tmp_path / printed("Model", output)).is_file()
    assert list((tmp_path / printed("TensorBoard's logs", output)).glob("EVAC_1/events.*"))
    assert (tmp_path / printed("Picture", output)).read_bytes().startswith(b"\x89PNG")


def test_the_custom_criterion(tmp_path):
    """It does not centre, so a baseline that learned nothing would leave a ratio of 1."""
    assert float(printed("Reduction ratio", run("custom_criterion.py", tmp_path))) < 0.75


def test_minigrid(tmp_path):
    """The untrained policy earns about 0.04."""
    assert float(printed("Evaluation reward", run("minigrid_door.py", tmp_path, "10000"))) > 0.12
