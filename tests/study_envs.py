"""Environments for the study tests, in a module that worker processes can import."""

import multiprocessing
import os
import time
from pathlib import Path

import gymnasium as gym
from toys import Toy


class Troubled(Toy):
    """Seed 1 meets the trouble that a file names, so a test can lift it without changing any setting.

    Like many simulators, it starts a process of its own.
    """

    def __init__(self, switch):
        super().__init__()
        if multiprocessing.current_process().name != "MainProcess":  # Only a worker could be forbidden to.
            helper = multiprocessing.get_context("fork").Process(target=os.getpid)
            helper.start()
            helper.join()
        self.switch = Path(switch)

    def reset(self, *, seed=None, options=None):
        trouble = self.switch.read_text() if seed == 1 and self.switch.exists() else None
        if trouble == "raise":
            raise RuntimeError("the simulator broke\nand said more")
        if trouble == "exit":
            raise SystemExit("the simulator gave up")
        if trouble == "die":
            os._exit(9)
        if trouble == "hang":
            self.switch.with_suffix(".draft").write_text(str(os.getpid()))
            self.switch.with_suffix(".draft").rename(self.switch.with_suffix(".pid"))
            time.sleep(300)
        return super().reset(seed=seed, options=options)


gym.register("Troubled-v0", Troubled)
