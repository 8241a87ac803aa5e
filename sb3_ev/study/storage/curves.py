"""A run's CSV file, which a spreadsheet may have saved again."""

import codecs
import io
from collections.abc import Mapping
from itertools import dropwhile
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
    if not stored and _has_lost_cell(rows):
        raise damaged(path, "a row lacks its reward or its variance")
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


def _has_lost_cell(rows: np.ndarray) -> bool:
    episodes, reward, _, variance, _, ratio = rows.T[3:]
    return bool(
        ((episodes > 0) & ~np.isfinite(reward)).any() or ((ratio > 0) & (ratio < np.inf) & ~np.isfinite(variance)).any()
    )


def _parse(content: str) -> np.ndarray:
    # A title or a line such as sep=; may come before the header.
    lines = list(dropwhile(lambda line: "timesteps" not in line.lower(), filter(str.strip, content.splitlines())))
    if not lines:
        raise ValueError("it has no header with the column timesteps")
    separator, text = max(",;\t", key=lines[0].count), "\n".join(lines)
    *earlier, last = [line.count(separator) for line in lines]
    if last < min(earlier, default=0):
        raise ValueError("its last row is cut short")
    names = [name.strip(' "').lower() for name in lines[0].split(separator)]
    if missing := [name for name in COLUMNS if name not in names]:
        raise ValueError(f"it has no column {missing[0]}")
    places = [names.index(name) for name in COLUMNS]
    # Between commas, a decimal comma is in quotes, and then the numbers have no point.
    decimal = "," if "," in text and (separator != "," or ('"' in text and "." not in text)) else "."
    options = {"sep": separator, "decimal": decimal, "skipinitialspace": True, "index_col": False}
    table = pd.read_csv(io.StringIO(text), usecols=places, dtype=float, **options)
    return table.to_numpy()[:, [sorted(places).index(place) for place in places]]


def damaged(path: Path, cause: str) -> ValueError:
    return ValueError(f"{path} is damaged ({cause}). {_RESTORE}")
