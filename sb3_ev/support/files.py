"""Writing a file so that a crash leaves either the old one or the new one, and nothing beside it."""

import os
import shutil
import socket
import time
import uuid
from contextlib import ExitStack, suppress
from pathlib import Path

#: A draft of another machine, or on Windows, is known to be abandoned only by its age.
_ABANDONED_SECONDS = 3600


def write_atomically(path: Path, content: bytes) -> None:
    path = path.resolve()  # Write through a symbolic link, not over it.
    path.parent.mkdir(parents=True, exist_ok=True)
    _remove_abandoned_drafts(path.parent)
    draft = path.with_name(f".sb3-ev-{_host()}-{os.getpid()}-{uuid.uuid4().hex}.tmp")
    try:
        if not _write_unnamed(draft, content):
            _write(draft, content)
        if path.is_file():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _write(target: Path | int, content: bytes) -> None:
    with open(target, "wb", closefd=isinstance(target, Path)) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _write_unnamed(draft: Path, content: bytes) -> bool:
    """Where Linux allows it, the draft gets its name only once it is whole, so a kill before then leaves nothing."""
    if not hasattr(os, "O_TMPFILE"):
        return False
    with suppress(OSError), ExitStack() as stack:  # The plain way reports whatever is more than a missing feature.
        stack.callback(os.close, folder := os.open(draft.parent, os.O_RDONLY))
        stack.callback(os.close, descriptor := os.open(draft.parent, os.O_TMPFILE | os.O_WRONLY, 0o666))
        _write(descriptor, content)
        os.link(f"/proc/self/fd/{descriptor}", draft.name, dst_dir_fd=folder)
        return True
    return False


def _remove_abandoned_drafts(folder: Path) -> None:
    for draft in folder.glob(".sb3-ev-*-*-*.tmp"):
        with suppress(OSError, ValueError):
            host, process, _ = draft.name.removeprefix(".sb3-ev-").split("-")
            is_old = time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS
            if is_old or (os.name == "posix" and host == _host() and not _is_running(int(process))):
                draft.unlink()


def _host() -> str:
    return uuid.uuid5(uuid.NAMESPACE_DNS, socket.gethostname()).hex[:8]


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    return True
