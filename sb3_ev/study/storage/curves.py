"""A run's CSV file, which a spreadsheet may have saved again."""

import codecs
import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

COLUMNS = ("update", "timesteps", "seconds", "episodes", "reward", "probe", "variance", "without_baseline", "ratio")
_COUNTS = [COLUMNS.index(name) for name in ("update", "timesteps", "episodes", "probe")]
#: What a spreadsheet's rounding may add to a checksum, for each row. It keeps six digits or more of most numbers.
_ROUNDING = 2e-6
_RESTORE = "Restore it, or delete it and 'sb3-ev compare' will run it again."


def as_csv(rows: list[dict[str, float]]) -> bytes:
    curves = pd.DataFrame(rows, columns=list(COLUMNS)).astype({"episodes": "Int64", "probe": "Int64"})
    return curves.to_csv(index=False).encode()


def checksums(rows: list[dict[str, float]] | pd.DataFrame) -> dict[str, float]:
    """A sum for each column, which tells a changed, moved or missing number from one that was only rounded."""
    values = np.arcsinh(pd.DataFrame(rows, columns=list(COLUMNS)).to_numpy(float))
    sums = np.linspace(1, 2, len(values)) @ np.nan_to_num(values, nan=-100, posinf=1000, neginf=-1000)
    return {"rows": len(values), **dict(zip(COLUMNS, sums.tolist(), strict=True))}


def read_curves(path: Path, stored: Mapping[str, float] | None = None) -> pd.DataFrame:
    """The rows in the order in which they were made, whatever the file's order, separator and encoding.

    :param stored: its checksums, which runs from before format 3 lack
    """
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
    if not stored and _has_summary_row(rows):
        raise damaged(path, "a row is no update of the run: was one of averages or totals added?")
    if (np.diff(update) < 0).any():
        raise damaged(path, "its columns are not in one order: was one sorted alone?")
    curves = pd.DataFrame(rows, columns=list(COLUMNS))
    if stored:
        found = checksums(curves)
        if found["rows"] != stored["rows"]:
            raise damaged(path, f"it has {found['rows']} rows, and the run wrote {stored['rows']}")
        if changed := [name for name in COLUMNS if abs(found[name] - stored[name]) > _ROUNDING * (len(rows) + 10)]:
            raise damaged(path, f"its {changed[0]} column is not what the run wrote")
    return curves


def _has_summary_row(rows: np.ndarray) -> bool:
    """A mean has a fraction in some count, or else the place of a true row. A total comes last."""
    counts, places = rows[:, _COUNTS], rows[:, :3]
    is_total = len(rows) > 4 and np.allclose(places[-1], places[:-1].sum(axis=0), rtol=1e-3)
    return bool(
        is_total
        or (counts != counts.round())[~np.isnan(counts)].any()
        or (places[1:, :2] == places[:-1, :2]).all(axis=1).any()
    )


def _parse(content: str) -> np.ndarray:
    if content.startswith("sep="):
        content = content.partition("\n")[2]
    separator = max(",;\t", key=content.partition("\n")[0].count)
    *earlier, last = [line.count(separator) for line in content.splitlines() if line.strip()] or [0]
    if last < min(earlier, default=0):
        raise ValueError("its last row is cut short")
    decimal = "," if separator != "," and "," in content else "."
    table = pd.read_csv(io.StringIO(content), sep=separator, decimal=decimal, usecols=COLUMNS, dtype=float)
    return table.to_numpy()[:, [table.columns.get_loc(name) for name in COLUMNS]]


def damaged(path: Path, cause: str) -> ValueError:
    return ValueError(f"{path} is damaged ({cause}). {_RESTORE}")
