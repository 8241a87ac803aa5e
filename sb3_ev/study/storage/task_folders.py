"""This module says which folder holds which task, and reads the scale that makes scores of their rewards."""

import math
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

from sb3_ev.algorithms.common.description import Settings
from sb3_ev.migrations.studies import FORMAT_VERSION
from sb3_ev.study.storage.folder import MANIFEST, StudyFolder
from sb3_ev.zoo.config import yaml_file

_LOCK = ".lock"
#: A scale is a file, or a mapping from each task to its pair.
Scale = str | Path | Mapping[str, object]
_FORM = "a line such as 'CartPole-v1: {random: 22, good: 500}'"


class TaskFolders:
    """This class finds each task's folder, which is ``root`` in a study of one task. Only ``claimed`` writes.

    :ivar folders: the folder of every task of the study, those that the command leaves out included
    :ivar across_tasks: whether the study has scores, and a folder for each task
    """

    def __init__(self, root: StudyFolder, env_ids: list[str], scale: Scale | None) -> None:
        self.root = root
        self._env_ids = env_ids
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
        self._manifest: Settings = (
            root.manifest() if root.tasks() else {"format_version": FORMAT_VERSION, "settings": {}}
        )
        self._manifest["settings"]["tasks"] = tasks
        if scale is not None:
            self._manifest["settings"] |= read_scale(scale, tasks)

    def _found(self, env_ids: list[str]) -> list[str]:
        """Return the tasks of a folder that holds only tasks' folders, which so becomes a study of them."""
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
            other = owners.setdefault(folder.path.name.casefold(), task)
            if other != task:
                raise ValueError(f"{other} and {task} would share one folder. Register one under another id.")
            if not folder.exists() and (folder.path.is_file() or {path.name for path in folder.contents()} - {"runs"}):
                raise ValueError(f"{folder.path} exists and is not a study. Move it, or choose another folder.")

    def _state(self) -> dict[Path, int]:
        """Return the time at which each file that a plan rests on was written."""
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
        self.root.write_manifest(self._manifest)

    def _move_down(self, folder: StudyFolder, target: StudyFolder) -> None:
        """Move the runs in one step and with a manifest beside them, so that a crash in between loses nothing."""
        target.path.mkdir(exist_ok=True)
        shutil.copy(folder.path / MANIFEST, target.path)
        for name in ("runs", "figures"):
            if (folder.path / name).exists():
                (folder.path / name).rename(target.path / name)
        folder.path = target.path
        print(f"The study now has a folder for each task, so its runs have moved to {target.path}.", file=sys.stderr)


def read_scale(source: Scale, tasks: Sequence[str]) -> Settings:
    """Return what a study stores of a scale: its pairs, and where they came from."""
    name = "the given scale" if isinstance(source, Mapping) else str(source)
    if not (isinstance(source, Mapping) or Path(source).expanduser().is_file()):
        raise FileNotFoundError(f"There is no scale file {source}. Check the path.")
    entries = source if isinstance(source, Mapping) else yaml_file.read(Path(source).expanduser())[0]
    if not isinstance(entries, Mapping) or not entries:
        raise ValueError(f"{name} is no scale. Give each task {_FORM}.")
    pairs = {str(task): _pair(entry, f"{task} in {name}") for task, entry in entries.items()}
    stems = {_stem(task): task for task in pairs if task not in tasks}
    for task in tasks:
        if task not in pairs and _stem(task) in stems:
            raise ValueError(f"{name} has {stems[_stem(task)]}, and the study has {task}. Give {task} its own line.")
    if not pairs.keys() & set(tasks):
        raise ValueError(f"{name} has none of the study's tasks: {', '.join(tasks)}. Give each {_FORM}.")
    return {"scale": pairs, "scale_source": Path(name).name}


def store_scale(path: str | Path, source: str | Path) -> None:
    folder = StudyFolder(path)
    manifest = folder.manifest()
    tasks = folder.tasks()
    if tasks is None:
        raise ValueError(f"{path} is a study of one task, which has rewards and no scores. Leave --scale out.")
    folder.write_manifest(manifest | {"settings": manifest["settings"] | read_scale(source, tasks)})


def _stem(task: str) -> str:
    return task.casefold().rpartition("-v")[0] or task.casefold()


def _pair(entry: object, where: str) -> list[float]:
    if isinstance(entry, Mapping) and entry.keys() == {"random", "good"}:
        entry = [entry["random"], entry["good"]]
    try:
        random, good = map(float, entry if isinstance(entry, list | tuple) else ())
    except (TypeError, ValueError):
        raise ValueError(f"{where} needs two numbers, random and good, in {_FORM}.") from None
    if not (math.isfinite(good - random) and good > random):
        raise ValueError(f"{where} has random {random:g} and good {good:g}. Both must be finite, and good the higher.")
    return [random, good]
