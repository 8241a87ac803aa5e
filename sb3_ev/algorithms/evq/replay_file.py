"""A saved replay: a pickled dict of arrays and spaces, which names no class of this package."""

import os
import pickle
from pathlib import Path

from gymnasium import spaces
from stable_baselines3.common.save_util import load_from_pkl

from sb3_ev.algorithms.common.saving import SavePath
from sb3_ev.algorithms.evq.replay import Replay, Rows
from sb3_ev.support.files import write_atomically

FORMAT_VERSION = 1
#: The observation space, the action space, and whether the steps have masks.
Layout = tuple[spaces.Space, spaces.Space, bool]


def save(path: SavePath, replay: Replay, layout: Layout) -> None:
    rows, following = replay.in_order()
    stored = {"format_version": FORMAT_VERSION, "layout": layout, "rows": rows and vars(rows), "following": following}
    content = pickle.dumps(stored, pickle.HIGHEST_PROTOCOL)
    if isinstance(path, str | os.PathLike):
        write_atomically(Path(path) if Path(path).suffix else Path(f"{path}.pkl"), content)
    else:
        path.write(content)


def load(path: SavePath, capacity: int, layout: Layout) -> Replay:
    try:
        stored = load_from_pkl(path)
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(f"{path} is not a whole replay. Give the file that save_replay_buffer wrote.") from error
    if not (isinstance(stored, dict) and "format_version" in stored):
        raise ValueError(f"{path} holds a {type(stored).__name__}. EVQ loads only what its save_replay_buffer wrote.")
    if stored["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has replay format version {stored['format_version']}, and this sb3-ev reads up to version "
            f"{FORMAT_VERSION}. Upgrade sb3-ev to open it."
        )
    if stored["layout"] != layout:
        raise ValueError(
            f"{path} was played with the spaces and masks {stored['layout']}, and this model has {layout}. "
            "Load it into a model of the same task."
        )
    return Replay.from_rows(capacity, stored["rows"] and Rows(**stored["rows"]), stored["following"])
