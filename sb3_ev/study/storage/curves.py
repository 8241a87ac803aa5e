"""A run's CSV file, which a spreadsheet may have saved again."""

import codecs
import io
from pathlib import Path

import numpy as np
import pandas as pd

COLUMNS = ("update", "timesteps", "seconds", "episodes", "reward", "probe", "variance", "without_baseline", "ratio")


def as_csv(rows: list[dict[str, float]]) -> bytes:
    curves = pd.DataFrame(rows, columns=list(COLUMNS)).astype({"episodes": "Int64", "probe": "Int64"})
    return curves.to_csv(index=False).encode()


def read_curves(path: Path) -> pd.DataFrame:
    """The rows in the order in which they were made, whatever the file's order, separator and encoding."""
    content = path.read_bytes()
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        rows = _parse(content.decode("utf-16" if is_wide else "utf-8-sig", errors="replace"))
    except ValueError as error:
        raise damaged(path, str(error)) from None
    rows = rows[~np.isnan(rows).all(axis=1)]
    rows = rows[np.lexsort((rows[:, 2], rows[:, 0], rows[:, 1]))]
    is_repeat = ((rows[1:] == rows[:-1]) | (np.isnan(rows[1:]) & np.isnan(rows[:-1]))).all(axis=1)
    rows = np.delete(rows, np.flatnonzero(is_repeat), axis=0)
    update, _, _, episodes, reward = rows.T[:5]
    if np.isnan(reward).all():
        raise damaged(path, "it has no reward")
    if np.isnan(rows[:, :3]).any() or np.isnan(episodes[~np.isnan(reward)]).any():
        raise damaged(path, "a row lacks its update, timesteps, seconds or episodes")
    if (np.diff(update) < 0).any():
        raise damaged(path, "its columns are not in one order: was one sorted alone?")
    return pd.DataFrame(rows, columns=list(COLUMNS))


def _parse(content: str) -> np.ndarray:
    if content.startswith("sep="):
        content = content.partition("\n")[2]
    separator = max(",;\t", key=content.partition("\n")[0].count)
    decimal = "," if separator != "," and "," in content else "."
    table = pd.read_csv(io.StringIO(content), sep=separator, decimal=decimal, usecols=COLUMNS, dtype=float)
    return table.to_numpy()[:, [table.columns.get_loc(name) for name in COLUMNS]]


def damaged(path: Path, cause: str) -> ValueError:
    return ValueError(f"{path} is damaged ({cause}). Delete it, and 'sb3-ev compare' will run it again.")
