"""The manual: its Python runs, its commands parse, and its links lead somewhere."""

import ast
import re
import shlex
import sys
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote

import gymnasium as gym
import pytest

from sb3_ev import cli
from sb3_ev.study import Variant
from sb3_ev.study.methods import choose
from sb3_ev.zoo import commands
from sb3_ev.zoo.patches.parser import Parser

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
#: The most that a snippet gets of each argument. EVQ's first update comes after 1,000 steps.
BUDGETS = {"total_timesteps": 1_200, "n_timesteps": 200, "seeds": 2, "probes": 1, "probe_episodes": 4}
#: These functions' defaults are dear too, so they always get these arguments.
SETTINGS = {"compare_baselines": {"n_episodes": 20, "fit_steps": 10}}


def blocks(page, *languages):
    """Each block's first line number, and its text."""
    text = page.read_text(encoding="utf-8")
    found = [block for block in FENCE.finditer(text) if block[1] in languages]
    return [(text.count("\n", 0, block.start(2)) + 1, block[2]) for block in found]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def shortened(tree):
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        arguments = {keyword.arg: keyword.value for keyword in call.keywords}
        if getattr(call.func, "attr", None) == "learn" and call.args:
            arguments["total_timesteps"] = call.args[0]
        for name, most in BUDGETS.items():
            if isinstance(number := arguments.get(name), ast.Constant) and isinstance(number.value, int):
                number.value = min(number.value, most)
        if settings := SETTINGS.get(getattr(call.func, "id", "")):
            call.keywords = [keyword for keyword in call.keywords if keyword.arg not in settings]
            call.keywords += [ast.keyword(name, ast.Constant(value)) for name, value in settings.items()]
    return ast.fix_missing_locations(tree)


# The demo runs the operations guide in full.
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page.stem != "operations"], ids=lambda page: page.name
)
def test_a_pages_python_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # As in a script, what the page defines can be found by its module's name.
    monkeypatch.setitem(sys.modules, "page", script := ModuleType("page"))
    registered = set(gym.registry)
    try:
        for line, code in blocks(page, "python"):
            tree = ast.increment_lineno(ast.parse(code), line - 1)
            exec(compile(shortened(tree), page, "exec"), vars(script))
    finally:
        for env_id in [env_id for env_id in gym.registry.keys() - registered if own(gym.registry[env_id])]:
            del gym.registry[env_id]
    # A study reports a failed run and goes on.
    assert not list(tmp_path.rglob("seed-*.error"))


def own(spec):
    return getattr(spec.entry_point, "__module__", None) == "page"


def command_lines():
    for page in PAGES:
        for _, text in blocks(page, "sh", "console"):
            for line in text.replace("\\\n", " ").splitlines():
                if (line := line.removeprefix("$ ")).startswith("sb3-ev "):
                    words = shlex.split(line, comments=True)[1:]
                    yield pytest.param(words, id=f"{page.name}-{words[0]}")


class Parsed(Exception):
    pass


@pytest.mark.parametrize("words", command_lines())
def test_a_command_parses(words, monkeypatch):
    if words[0] not in commands.COMMANDS:
        methods = getattr(cli._parser().parse_args(words), "methods", ["evv"])
        assert choose([each if isinstance(each, str) else Variant(*each) for each in methods], {})
        return

    # Zoo builds its parser inside the function that trains, so that is stopped once the real parser is through.
    def parse_and_stop(parser, parse=Parser.parse_args):
        raise Parsed(parse(parser))

    monkeypatch.setattr(Parser, "parse_args", parse_and_stop)
    with pytest.raises(Parsed):
        commands.run(words[0], words[1:])


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """Each relative link's file and anchor."""
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page)))
    parts = [unquote(target).partition("#") for target in targets if not re.match(r"\w+:", target)]
    return [((page.parent / path).resolve() if path else page.resolve(), anchor) for path, _, anchor in parts]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_and_picture_leads_somewhere(page):
    broken = [
        f"{path.name}#{anchor}".rstrip("#")
        for path, anchor in links(page)
        if not path.exists() or (anchor and path.suffix == ".md" and anchor not in anchors(path))
    ]
    assert not broken, f"{page.name} links to {broken}"


def test_the_readme_leads_to_every_page_and_some_page_shows_every_picture():
    shown = {path for page in PAGES for path, _ in links(page)}
    lost = [page.name for page in PAGES[1:] if page.resolve() not in dict(links(PAGES[0]))]
    lost += [path.name for path in (ROOT / "docs/figures").glob("*.png") if path.resolve() not in shown]
    assert not lost, f"Nothing leads to {lost}"
