"""Which folder holds which task. A study of one task is its own folder, and one across tasks has a folder for each."""

import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

from sb3_ev.study.storage.folder import FORMAT_VERSION, MANIFEST, StudyFolder, StudySettings
from sb3_ev.study.storage.scale import Scale, read_scale

_LOCK = ".lock"


class TaskFolders:
    """Where a command's tasks go, given what ``root`` holds. Only ``claimed`` writes.

    :ivar folders: the folder of every task of the study, those that the command leaves out included
    :ivar across_tasks: whether the study has scores, and a folder for each task
    """

    def __init__(self, root: StudyFolder, env_ids: list[str], scale: Scale | None) -> None:
        self.root, self._env_ids = root, env_ids
        self._as_read = self._state()
        alone = root.settings()["env"] if root.exists() and root.tasks() is None else None
        stored = [alone] if alone else root.tasks() or self._found(env_ids)
        self.across_tasks = len(env_ids) > 1 or scale is not None or bool(stored and not alone)
        if not self.across_tasks:
            self.folders = {env_ids[0]: root}
            return
        if alone and alone not in env_ids:
            raise ValueError(f"{root.path} holds a study of {alone}. Name that task too, or choose another folder.")
        tasks = list(dict.fromkeys([*stored, *env_ids]))
        self.folders = {task: root.task(task) for task in tasks}
        self._check_folders()
        if alone and not (self.folders[alone].path / "runs").exists():
            self.folders[alone] = StudyFolder(root.path)
        # A stored study keeps its format.
        self._version = root.manifest()["format_version"] if root.tasks() else FORMAT_VERSION
        self._settings: StudySettings = root.settings() if root.tasks() else {}
        self._settings["tasks"] = tasks
        if scale is not None:
            self._settings |= read_scale(scale, tasks)

    def _found(self, env_ids: list[str]) -> list[str]:
        """A folder that holds only tasks' folders, named after them, becomes a study of those tasks."""
        owners = {self.root.task(env_id).path: env_id for env_id in env_ids}
        found = {
            path: StudyFolder(path).settings().get("env", "") if StudyFolder(path).exists() else owners.get(path, "")
            for path in self.root.contents()
        }
        if self.root.path.is_file() or any(self.root.task(task).path != path for path, task in found.items()):
            raise ValueError(f"{self.root.path} exists and is not a study. Choose a new or empty folder.")
        return [*env_ids, *found.values()] if found else []

    def _check_folders(self) -> None:
        owners: dict[str, str] = {}
        for task, folder in self.folders.items():
            if (other := owners.setdefault(folder.path.name.casefold(), task)) != task:
                raise ValueError(f"{other} and {task} would share one folder. Register one under another id.")
            if not folder.exists() and (folder.path.is_file() or {path.name for path in folder.contents()} - {"runs"}):
                raise ValueError(f"{folder.path} exists and is not a study. Move it, or choose another folder.")

    def _state(self) -> dict[Path, int]:
        """When each file that a plan rests on was written."""
        folders = [self.root.path, *(self.root.task(env_id).path for env_id in self._env_ids)]
        paths = [
            path for folder in folders for pattern in (MANIFEST, "runs/*/seed-*.json") for path in folder.glob(pattern)
        ]
        return {path: path.lstat().st_mtime_ns for path in paths}

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Make the folders, and keep other commands out of them. The system frees the locks of one that is killed."""
        # A task's folder is a study of its own, so another command may have it as its root.
        tasks = [self.root.task(env_id) for env_id in self._env_ids] if self.across_tasks else []
        with ExitStack() as locks:
            for folder in (self.root, *tasks):
                folder.path.mkdir(parents=True, exist_ok=True)
                try:
                    locks.enter_context(filelock.FileLock(folder.path / _LOCK, timeout=0))
                except filelock.Timeout:
                    raise BlockingIOError(
                        f"Another command is running in {folder.path}. Wait for it to end, or choose another folder. "
                        "For more runs at once, give one command --jobs."
                    ) from None
            if self._state() != self._as_read:
                raise BlockingIOError(f"Another command has just changed {self.root.path}. Repeat this one.")
            self._create()
            yield

    def _create(self) -> None:
        if not self.across_tasks:
            return
        for task, folder in self.folders.items():
            if folder.path == self.root.path:
                self._move_down(folder, self.root.task(task))
        self.root.write_manifest({"format_version": self._version, "settings": self._settings})

    def _move_down(self, folder: StudyFolder, target: StudyFolder) -> None:
        """The runs move in one step and with a manifest beside them, so a crash in between loses nothing."""
        target.path.mkdir(exist_ok=True)
        shutil.copy(folder.path / MANIFEST, target.path)
        for name in ("runs", "figures"):
            if (folder.path / name).exists():
                (folder.path / name).rename(target.path / name)
        folder.path = target.path
        print(f"The study now has a folder for each task, so its runs have moved to {target.path}.", file=sys.stderr)
