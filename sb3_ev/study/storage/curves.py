"""This module writes and reads a run's CSV file, which a spreadsheet may have saved again."""

import hashlib
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

COLUMNS = ("update", "timesteps", "seconds", "episodes", "reward", "probe", "variance", "without_baseline", "ratio")
_COUNTS = [COLUMNS.index(name) for name in ("update", "timesteps", "episodes", "probe")]
_FORM = "it must be UTF-8, with its header first, the comma as its separator and the point for decimals"
_RESTORE = "Restore it, or delete it and 'sb3-ev compare' will run it again."


def as_csv(rows: list[dict[str, float]]) -> bytes:
    curves = pd.DataFrame(rows, columns=list(COLUMNS)).astype({"episodes": "Int64", "probe": "Int64"})
    return curves.to_csv(index=False, float_format="%.12g").encode()


def checksums(content: bytes) -> dict[str, Any]:
    rows = _parse(content)
    return {"rows": len(rows), "sha256": _digest(rows)}


def _digest(rows: np.ndarray) -> str:
    """Six digits of each number count, since a spreadsheet may round the rest."""
    return hashlib.sha256(" ".join(f"{number + 0:.6g}" for number in rows.ravel().tolist()).encode()).hexdigest()


def _parse(content: bytes) -> np.ndarray:
    """This gives the rows in the order in which they were made, each once."""
    table = pd.read_csv(io.BytesIO(content), skipinitialspace=True, index_col=False)
    table = table.rename(columns=lambda name: name.strip().lower())
    missing = [name for name in COLUMNS if name not in table]
    if missing:
        raise ValueError(f"it has no column {missing[0]} in its first line, {','.join(table)!r:.60}")
    table = table[list(COLUMNS)].astype(float)
    return table.dropna(how="all").drop_duplicates().sort_values(["timesteps", "update", "seconds"]).to_numpy()


def read_curves(path: Path, stored: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """:param stored: its checksums. Format 3 has the count of rows but no hash, and earlier formats have neither."""
    content = path.read_bytes()
    try:
        rows = _parse(content)
    except ValueError as error:
        raise damaged(path, f"{str(error).strip()}; {_FORM}") from None
    update, _, _, episodes, reward = rows.T[:5]
    if stored and len(rows) != stored["rows"]:
        raise damaged(path, f"it has {len(rows)} rows, and the run wrote {stored['rows']}")
    if stored and "sha256" in stored and stored["sha256"] != _digest(rows):
        raise damaged(path, "its numbers are not those that the run wrote")
    if np.isnan(reward).all():
        raise damaged(path, "it has no reward")
    if np.isnan(rows[:, :3]).any() or np.isnan(episodes[~np.isnan(reward)]).any():
        raise damaged(path, "a row lacks its update, timesteps, seconds or episodes")
    if not stored and content.rstrip().rpartition(b"\n")[2].count(b",") < len(COLUMNS) - 1:
        raise damaged(path, "its last row is cut short")
    if not stored and _has_summary_row(rows):
        raise damaged(path, "a row is no update of the run: was one of averages or totals added?")
    if not stored and _has_lost_cell(rows):
        raise damaged(path, "a row lacks its reward or its variance")
    if (np.diff(update) < 0).any():
        raise damaged(path, "its columns are not in one order: was one sorted alone?")
    return pd.DataFrame(rows, columns=list(COLUMNS), copy=True)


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


def damaged(path: Path, cause: str) -> ValueError:
    return ValueError(f"{path} is damaged ({cause}). {_RESTORE}")
