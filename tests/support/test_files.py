"""A write that is killed."""

import multiprocessing
import os
import signal

import pytest

from sb3_ev.support.files import write_atomically


def killed_in(function, path):
    def write():
        setattr(os, function, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
        write_atomically(path, b"new")

    child = multiprocessing.get_context("fork").Process(target=write)
    child.start()
    child.join()
    assert child.exitcode == -signal.SIGKILL


@pytest.mark.parametrize("function", ["fsync", "chmod"])
@pytest.mark.parametrize("has_unnamed_files", [True, False])
def test_the_next_write_in_the_folder_removes_a_dead_draft(tmp_path, monkeypatch, function, has_unnamed_files):
    if not has_unnamed_files:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    write_atomically(tmp_path / "first", b"old")
    killed_in(function, tmp_path / "first")
    write_atomically(tmp_path / "second", b"other")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"first": b"old", "second": b"other"}


def test_the_draft_of_a_write_under_way_is_left_alone(tmp_path, monkeypatch):
    write_atomically(tmp_path / "first", b"old")
    monkeypatch.setattr(os, "chmod", lambda *_: write_atomically(tmp_path / "second", b"other"))
    write_atomically(tmp_path / "first", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"first": b"new", "second": b"other"}
