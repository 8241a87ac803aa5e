"""A game on 84 by 84 frames that costs next to nothing to play, for measuring the learner alone."""

import gymnasium as gym
import numpy as np

CELLS, CELL = 7, 12


class Catch(gym.Env):
    """A ball falls, and a paddle at the bottom earns 1 for catching it and -1 for missing. Four frames are stacked."""

    observation_space = gym.spaces.Box(0, 255, (4, 84, 84), np.uint8)
    action_space = gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.row, self.column, self.paddle = 0, self.np_random.integers(CELLS), CELLS // 2
        self.frames = np.zeros((4, 84, 84), np.uint8)
        return self._show(), {}

    def step(self, action):
        self.row, self.paddle = self.row + 1, min(max(self.paddle + action - 1, 0), CELLS - 1)
        landed = self.row == CELLS - 1
        return self._show(), landed * (1.0 if self.paddle == self.column else -1.0), landed, False, {}

    def _show(self):
        cells = np.zeros((CELLS, CELLS), np.uint8)
        cells[self.row, self.column], cells[-1, self.paddle] = 255, 128
        self.frames = np.concatenate([self.frames[1:], cells.repeat(CELL, 0).repeat(CELL, 1)[None]])
        return self.frames
