"""The paper's MiniGrid runs at a fraction of their cost. benchmarks/studies.sh uses both classes together.

Most of such a run goes into drawing the same views again, and into the 2,600 or so of FlatObsWrapper's inputs that
are always zero. Those have no effect on any output and get no gradient, so they can be left out.
"""

import itertools
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
import torch
from minigrid.core.actions import Actions
from minigrid.wrappers import FlatObsWrapper

from sb3_ev.rollout.callback_bridge import RolloutCallback


class QuickFlatObs(gym.Wrapper):
    """FlatObsWrapper's observations at ``columns``, for tasks in which nothing moves but the agent and its load."""

    _views: ClassVar[dict[tuple[Any, ...], dict[tuple[Any, ...], np.ndarray]]] = {}

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._game: Any = env.unwrapped
        flatten, image = FlatObsWrapper(env).observation, np.ones(self._game.observation_space["image"].shape, np.uint8)
        space = self._game.observation_space["mission"]
        missions = itertools.starmap(space.mission_func, itertools.product(*space.ordered_placeholders or []))
        rows = {mission: flatten({"image": image, "mission": mission}) for mission in missions}
        used = np.any(list(rows.values()), 0)
        self.full_width, self.columns = len(used), np.flatnonzero(used)
        self._missions = {mission: row[self.columns][image.size :] for mission, row in rows.items()}
        self.observation_space = gym.spaces.Box(0, 255, self.columns.shape, np.uint8)
        self._draw, self._game.gen_obs = self._game.gen_obs, self._recall
        self._may_have_changed, self._carried = True, None

    def reset(self, **options: Any) -> tuple[np.ndarray, dict[str, Any]]:
        self._may_have_changed = True
        return self._flat(*self.env.reset(**options))

    def step(self, action: Any) -> Any:
        action = int(action)
        self._may_have_changed = action == Actions.toggle
        return self._flat(*self.env.step(action))

    def _flat(self, observation: dict[str, Any], *rest: Any) -> Any:
        return np.concatenate((observation["image"].ravel(), self._missions[observation["mission"]])), *rest

    def _recall(self) -> dict[str, Any]:
        game = self._game
        if self._may_have_changed or game.carrying is not self._carried:
            self._carried = game.carrying
            layout = tuple(cell and cell.encode() for cell in (*game.grid.grid, game.carrying))
            self._seen = self._views.setdefault(layout, {})
        if (place := (*game.agent_pos, game.agent_dir)) not in self._seen:
            self._seen[place] = self._draw()["image"]
        return {"image": self._seen[place].copy(), "direction": game.agent_dir, "mission": game.mission}


class StartAsIfWide(RolloutCallback):
    """torch draws a layer's weights within one over the root of its inputs, the left-out ones included."""

    @torch.no_grad()
    def _init_callback(self) -> None:
        nets = self.model.policy.mlp_extractor
        full_width = self.training_env.get_attr("full_width")[0]
        for layer in (nets.policy_net[0], nets.value_net[0]):
            for parameter in layer.parameters():
                parameter.mul_((layer.in_features / full_width) ** 0.5)
