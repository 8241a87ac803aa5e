"""Single values as people type them, in a file or after a flag."""

import math
import re
from decimal import Decimal

from sb3_ev.algorithms import ALGORITHMS

NUMBER = r"[-+]?(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
WORDS = {"true": True, "false": False, "null": None}

_COUNTS_OF_ALL = ("n_timesteps", "n_envs", "frame_stack", "stats_window_size")
_SETTING_WORDS = WORDS | {"none": None, "yes": True, "no": False, "on": True, "off": False}
_INFINITY = ("inf", ".inf", "infinity", "np.inf", "math.inf", "float('inf')", 'float("inf")')
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.' ])\d{3}(?:\1\d{3})*")
_MULTIPLES = {"k": 10**3, "K": 10**3, "M": 10**6}
# What word processors and web pages put in place of quotes, minus signs and spaces.
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u201c\u201d\u201e\u2010\u2011\u2013\u2212\xa0\u2009\u202f", '\'\'"""----   ')
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}


def plain(text: str) -> str:
    return text.translate(_TYPOGRAPHY).translate(_FULL_WIDTH).strip()


def is_count(key: str) -> bool:
    """Whether a setting is a whole number, so that a mark between its digits can only group thousands."""
    return key in _COUNTS_OF_ALL or any(key in algorithm._description.counts for algorithm in ALGORITHMS.values())


def is_grouped_count(key: str, text: str) -> bool:
    """Whether Python and YAML would misread this count: 100.000 as 100, or 100,000 as a pair."""
    return is_count(key) and bool(_GROUPED.fullmatch(plain(text)))


def read(key: str, text: str) -> float | str | None:
    """The number, truth value or None that a setting's text stands for, or else the text without its quotes."""
    text = plain(text)
    if quoted := re.fullmatch(r"""(['"])(.*)\1""", text):
        text = quoted[2].strip()
    if text.lower() in _SETTING_WORDS:
        return _SETTING_WORDS[text.lower()]
    if text.lower() in _INFINITY:
        return math.inf
    if is_count(key) and (count := whole_number(key, text)) is not None:
        return count
    if re.fullmatch(NUMBER, text):
        return float(text)
    if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", text):
        raise ValueError(f"{key} must be written with a decimal point: {text.replace(',', '.')}, not {text}.")
    return text


def whole_number(name: str, text: str) -> int | None:
    """The value of 100000, 1e5, 100,000 or 100k. None if the text is no whole number."""
    text = plain(text)
    if grouped := _GROUPED.fullmatch(text):
        digits = text.replace(grouped[1], "")
        if text.count(".") == 1:
            raise ValueError(f"{name} is {text}, where the point may mark thousands or decimals. Write it without.")
        return int(digits)
    if not (match := re.fullmatch(f"({NUMBER}) ?([kKM]?)", text)) or not math.isfinite(float(match[1])):
        return None
    value = Decimal(match[1]) * _MULTIPLES.get(match[2], 1)
    return int(value) if value == int(value) else None
