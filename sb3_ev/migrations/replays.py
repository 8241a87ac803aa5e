"""A replay of format 1 is a bare pickle, with its rows in order."""

import pickle
from typing import IO, Any


def read_format_1(file: IO[bytes]) -> Any:
    """Return what such a file holds, in today's format, or None if the file is of another kind."""
    start = file.tell()
    is_pickle = file.read(1) == pickle.PROTO
    file.seek(start)
    if not is_pickle:
        return None
    stored = pickle.load(file)
    if isinstance(stored, dict) and "following" in stored:
        stored["n_added"] = len(stored["following"])
    return stored
