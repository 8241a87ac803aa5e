"""The examples, run as a user runs them."""

import re
import subprocess
import sys
from pathlib import Path

EXAMPLES = Path(__file__).parent.parent / "examples"


def run(name, folder, *arguments):
    command = [sys.executable, EXAMPLES / name, *arguments]
    return subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout


def printed(label, output):
    return re.search(rf"{label}: (\S+)", output)[1]


def test_the_demo_beats_the_rule(tmp_path):
    output = run("demo.py", tmp_path)
    assert output.count("learned is better than rule") == 2
    assert Path(printed("Policy", output)).is_file()
    assert Path(printed("Picture", output)).read_bytes().startswith(b"\x89PNG")


def test_the_custom_criterion(tmp_path):
    """It does not centre, so a baseline that learned nothing would leave a ratio of 1."""
    assert float(printed("Reduction ratio", run("custom_criterion.py", tmp_path))) < 0.75


def test_minigrid(tmp_path):
    """The untrained policy earns about 0.04."""
    assert float(printed("Evaluation reward", run("minigrid_door.py", tmp_path, "10000"))) > 0.12
