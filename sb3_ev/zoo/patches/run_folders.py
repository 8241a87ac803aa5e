"""Zoo's numbered folders, one for each run."""

import glob
import os
from typing import Any

from huggingface_sb3 import EnvironmentName
from rl_zoo3 import utils


def latest_run_id(log_path: str, env_name: EnvironmentName) -> int:
    """Zoo takes brackets in a path for a pattern, finds no run, and writes over the first."""
    return utils.get_latest_run_id(glob.escape(log_path), env_name)


def model_path(exp_id: int, folder: str, algo: str, env_name: EnvironmentName, *which: Any) -> tuple[str, str, str]:
    """Zoo's ``get_model_path``. Without an id it passes over runs that failed, are under way, or were searches."""
    if exp_id == 0:
        runs = os.path.join(folder, algo)
        for run_id in range(latest_run_id(runs, env_name), 0, -1):
            run = os.path.join(runs, f"{env_name}_{run_id}")
            try:
                return utils.get_model_path(run_id, folder, algo, env_name, *which)
            except (AssertionError, ValueError):
                # A finished run is the one that is meant, even if it lacks a best model or a checkpoint.
                if os.path.isfile(os.path.join(run, f"{env_name}.zip")):
                    raise
                if os.path.isdir(run):
                    print(f"Passing over {run}, which has no finished model.")
    return utils.get_model_path(exp_id, folder, algo, env_name, *which)
