"""A saved replay is a pickled dict of arrays and spaces, inside a zip file that gives it a checksum."""

import os
import pickle
import zipfile
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from sb3_ev.algorithms.common.saving import SavePath
from sb3_ev.algorithms.evq.replay import Replay
from sb3_ev.migrations.replays import read_format_1
from sb3_ev.support.files import opened_atomically, with_suffix

FORMAT_VERSION = 2
_ENTRY = "replay.pkl"


def save(path: SavePath, replay: Replay) -> None:
    stored = {"format_version": FORMAT_VERSION, "layout": tuple(replay.layout), **replay.state()}
    with (
        opened_atomically(with_suffix(path, ".pkl"))
        if isinstance(path, str | os.PathLike)
        else nullcontext(path) as file,
        zipfile.ZipFile(file, "w") as archive,
        archive.open(_ENTRY, "w", force_zip64=True) as entry,
    ):
        pickle.dump(stored, entry, protocol=5)  # This protocol writes arrays without a copy.


def load(path: SavePath, replay: Replay) -> None:
    """Replace the replay's rows with the file's."""
    if isinstance(path, str | os.PathLike):
        named = with_suffix(path, ".pkl")
        with open(Path(path) if Path(path).is_file() and not named.is_file() else named, "rb") as file:
            stored = _read(file, path)
    else:
        stored = _read(path, path)
    if not (isinstance(stored, dict) and "format_version" in stored):
        raise ValueError(f"{path} holds a {type(stored).__name__}. EVQ loads only what its save_replay_buffer wrote.")
    if stored["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has replay format version {stored['format_version']}, and this sb3-ev reads up to version "
            f"{FORMAT_VERSION}. Upgrade sb3-ev to open it."
        )
    if stored["layout"] != replay.layout:
        raise ValueError(
            f"{path} was played with the spaces and masks {stored['layout']}, and this model has "
            f"{tuple(replay.layout)}. Load it into a model of the same task."
        )
    replay.restore(stored)


def _read(file: Any, path: SavePath) -> Any:
    try:
        upgraded = read_format_1(file)
        if upgraded is not None:
            return upgraded
        with zipfile.ZipFile(file) as archive:
            if archive.testzip():  # This comes first, since damaged bytes must not be unpickled.
                raise zipfile.BadZipFile("its checksum does not match")
            with archive.open(_ENTRY) as entry:
                return pickle.load(entry)
    except MemoryError:
        raise
    except Exception as error:  # Damaged bytes can raise any type.
        raise ValueError(
            f"{path} is not a whole replay ({error}). Give a file that save_replay_buffer wrote."
        ) from error
