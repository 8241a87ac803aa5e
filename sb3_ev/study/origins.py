"""What this package adds to a study's command: the constructors' defaults and the packaged files' entries.

Both change between releases. A study keeps them as it first met them, and reads every later command against those.
"""

import inspect
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sb3_ev.study import text
from sb3_ev.study.names import EPISODIC
from sb3_ev.zoo import config
from sb3_ev.zoo.manager import ALGORITHMS

_NOT_SETTINGS = {"env", "stats_window_size", "tensorboard_log", "verbose", "seed", "device", "_init_setup_model"}


def arguments(algo: str) -> dict[str, Any]:
    """The settings that one of our algorithms takes today, with their defaults."""
    return {
        name: parameter.default
        for each in (EPISODIC if algo == "evpg" else (algo,))
        for name, parameter in inspect.signature(ALGORITHMS[each]).parameters.items()
        if parameter.default is not parameter.empty and name not in _NOT_SETTINGS
    }


def defaults_today(algo: str) -> dict[str, Any]:
    return {name: default for name, default in arguments(algo).items() if text.is_text(default)}


@dataclass
class Origins:
    """The origins of one task's settings.

    :ivar defaults: by algorithm
    :ivar files: this task's entry in each packaged file that the study has read
    :ivar written_for: whose ``ent_coef`` and ``target_kl`` the study's settings mean, ``"evpg"`` or ``"evac"``
    :ivar task_from: the packaged file that gives the task and the budget if the command names none
    """

    defaults: dict[str, dict[str, Any]] = field(default_factory=dict)
    files: dict[str, dict[str, Any]] = field(default_factory=dict)
    written_for: str | None = None
    task_from: str | None = None

    def __post_init__(self) -> None:
        #: The stored values that stood in for other ones of today.
        self.outdated: dict[str, Any] = {}

    @classmethod
    def of_format_1(cls, env_id: str) -> "Origins":
        """Format 1 stored none, and only one release wrote it."""
        release = json.loads(Path(__file__).with_name("format_1.json").read_bytes())
        entries = {name: file.get(env_id, file.get("default")) for name, file in release["files"].items()}
        return cls(release["defaults"], {name: entry for name, entry in entries.items() if entry}, "evpg", "evpg")

    def defaults_of(self, algo: str) -> dict[str, Any]:
        """An argument that came after the study takes today's default, which is how things were without it."""
        today = defaults_today(algo)
        return today | self._recall(self.defaults, algo, today)

    def entry(self, conf_file: str | Path, env_id: str) -> dict[str, Any]:
        today = config.tidy(config.read_entry(conf_file, env_id))
        name = packaged_name(conf_file)
        return today if name is None else config.tidy(self._recall(self.files, name, today))

    def _recall(self, stored: dict[str, dict[str, Any]], name: str, today: dict[str, Any]) -> dict[str, Any]:
        then = stored.setdefault(name, today)
        self.outdated |= {key: value for key, value in then.items() if text.plain(today.get(key)) != text.plain(value)}
        return dict(then)


def packaged_name(conf_file: str | Path) -> str | None:
    path = Path(config.locate(conf_file))
    return path.relative_to(config.PACKAGED).with_suffix("").as_posix() if config.PACKAGED in path.parents else None
