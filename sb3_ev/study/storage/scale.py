"""A scale file: for each task, the rewards of a random policy and of a good one."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import yaml

from sb3_ev.study.storage.folder import StudyFolder, StudySettings

#: A file, or a mapping from each task to its pair.
Scale = str | Path | Mapping[str, object]
_FORM = "a line such as 'CartPole-v1: {random: 22, good: 500}'"


def read_scale(source: Scale, tasks: Sequence[str]) -> StudySettings:
    """What a study stores of a scale: its pairs, and where they came from."""
    name = "the given scale" if isinstance(source, Mapping) else str(source)
    entries = source if isinstance(source, Mapping) else _parse(Path(source).expanduser())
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
    """Give a stored study another scale."""
    folder = StudyFolder(path)
    manifest, tasks = folder.manifest(), folder.tasks()
    if tasks is None:
        raise ValueError(f"{path} is a study of one task, which has rewards and no scores. Leave --scale out.")
    folder.write_manifest(manifest | {"settings": manifest["settings"] | read_scale(source, tasks)})


def _stem(task: str) -> str:
    return task.casefold().rpartition("-v")[0] or task.casefold()


def _parse(path: Path) -> object:
    if not path.is_file():
        raise FileNotFoundError(f"There is no scale file {path}. Check the path.")
    try:
        root = yaml.compose(content := path.read_bytes(), yaml.SafeLoader)
        keys = [str(key.value) for key, _ in root.value] if isinstance(root, yaml.MappingNode) else []
        if repeated := [key for key in keys if keys.count(key) > 1]:
            raise ValueError(f"{path} gives {repeated[0]} twice. Keep one.")
        return yaml.safe_load(content)
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"{path} is not valid YAML. Give each task {_FORM}, and fix this: {error}") from None


def _pair(entry: object, where: str) -> list[float]:
    if isinstance(entry, Mapping) and entry.keys() == {"random", "good"}:
        entry = [entry["random"], entry["good"]]
    try:
        random, good = map(float, entry if isinstance(entry, list | tuple) else ())  # YAML reads 1e3 as text.
    except (TypeError, ValueError):
        raise ValueError(f"{where} needs two numbers, random and good, in {_FORM}.") from None
    if not (math.isfinite(good - random) and good > random):
        raise ValueError(f"{where} has random {random:g} and good {good:g}. Both must be finite, and good the higher.")
    return [random, good]
