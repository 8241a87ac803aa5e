"""What this package adds to SB3's zip files: a format version, and a save that cannot leave half a file."""

import base64
import io
import json
import os
import pickle
import zipfile
from pathlib import Path
from typing import Any

from stable_baselines3.common.save_util import open_path

from sb3_ev.files import write_atomically

FORMAT_VERSION = 1
FORMAT_ENTRY = "sb3_ev.json"

SavePath = str | Path | io.BufferedIOBase


def write_model(archive: io.BytesIO, path: SavePath, algorithm: str) -> None:
    """Stamp SB3's archive and store it where SB3 would."""
    with zipfile.ZipFile(archive, "a") as opened:
        opened.writestr(FORMAT_ENTRY, json.dumps({"format_version": FORMAT_VERSION, "algorithm": algorithm}))
    if not isinstance(path, str | os.PathLike):
        path.write(archive.getvalue())
        return
    target = Path(path)
    write_atomically(target if target.suffix else Path(f"{target}.zip"), archive.getvalue())


def read_settings(path: SavePath, algorithm: str) -> dict[str, Any]:
    """A saved model's settings, still serialized, once its stamp says that this class can open it."""
    file = open_path(path, "r", suffix="zip")
    try:
        with zipfile.ZipFile(file) as archive:
            if FORMAT_ENTRY not in archive.namelist():
                raise ValueError(f"{path} was not saved by sb3-ev. Load it with the algorithm that saved it.")
            stamp = json.loads(archive.read(FORMAT_ENTRY))
            if stamp["format_version"] > FORMAT_VERSION:
                raise ValueError(
                    f"{path} has model format version {stamp['format_version']}, and this sb3-ev reads "
                    f"up to version {FORMAT_VERSION}. Upgrade sb3-ev to open it."
                )
            if stamp["algorithm"] != algorithm:
                raise ValueError(f"{path} holds a {stamp['algorithm']} model. Open it with {stamp['algorithm']}.load.")
            return json.loads(archive.read("data"))
    except zipfile.BadZipFile as error:
        raise ValueError(f"{path} is not a whole zip file. Give the path of a saved model.") from error
    finally:
        if file is not path:
            file.close()


def check_criterion_loads(settings: dict[str, Any]) -> None:
    """SB3 drops a setting that it cannot unpickle, which would turn a custom criterion into the default."""
    criterion = settings.get("criterion")
    if not isinstance(criterion, dict):
        return
    try:
        pickle.loads(base64.b64decode(criterion[":serialized:"]))
    except (ImportError, AttributeError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"The model's custom criterion cannot be restored ({error}). "
            "Make it importable, or pass criterion=... to load."
        ) from error
