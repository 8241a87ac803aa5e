"""This module names files, and writes them so that a crash leaves either the old one or the new one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from boltons.fileutils import atomic_save


def with_suffix(path: str | os.PathLike[str], suffix: str) -> Path:
    """This adds the suffix unless the name ends in it. A dot elsewhere, as in ``lr0.001``, is part of the name."""
    return Path(path) if Path(path).suffix.lower() == suffix else Path(f"{Path(path)}{suffix}")


@contextmanager
def opened_atomically(path: Path) -> Iterator[BinaryIO]:
    path = path.resolve()  # This writes through a symbolic link, not over it.
    path.parent.mkdir(parents=True, exist_ok=True)
    saver = atomic_save(str(path), overwrite_part=True)
    try:
        with saver as file:
            yield file
    except OSError:
        Path(saver.part_path).unlink(missing_ok=True)  # On a full disk, boltons fails before it removes its draft.
        raise


def write_atomically(path: Path, content: bytes) -> None:
    with opened_atomically(path) as file:
        file.write(content)
