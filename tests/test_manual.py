"""The manual: its Python and its commands run, and its links lead somewhere."""

import ast
import importlib
import re
import runpy
import shlex
import sys
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType
from urllib.parse import unquote

import gymnasium as gym
import pytest
from distributed import LocalCluster

from sb3_ev import cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
RUNNABLE = [page for page in PAGES if page.stem not in ("CONTRIBUTING", "method", "results")]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
#: The most that a snippet gets of each argument. EVQ's first update comes after 1,000 steps.
BUDGETS = {"total_timesteps": 1_200, "n_timesteps": 200, "seeds": 2, "probes": 1, "probe_episodes": 4}
#: These functions' defaults are dear too, so they always get these arguments.
SETTINGS = {"compare_baselines": {"n_episodes": 20, "fit_steps": 10}}
#: A block that begins with a comment such as "# mine.yml" is a file that the reader saves.
FILE_NAME = re.compile(r"# (\S+\.\w+)\n")
#: A later flag wins, so these shorten each command.
SHORTER = {
    "train": "-n 200",
    "enjoy": "-n 20",
    "compare": "--n-timesteps 100 --seeds 1 --probes 0 --eval-episodes 2 --jobs 1",
    "baselines": "--episodes 20 --fit-steps 10",
    "evaluate": "--episodes 3",
}


def blocks(page):
    """Each block's language, first line number and text."""
    text = page.read_text(encoding="utf-8")
    return [(block[1], text.count("\n", 0, block.start(2)) + 1, block[2]) for block in FENCE.finditer(text)]


def command_lines(text):
    return [shlex.split(line.removeprefix("$ "), comments=True) for line in text.replace("\\\n", " ").splitlines()]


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


def run_command(words):
    """Any other program serves or installs, and so cannot run here."""
    if words[0] != "sb3-ev":
        return
    words = [*words[1:], *SHORTER.get(words[1], "").split()]
    with ExitStack() as stack:
        if "--scheduler" in words:
            cluster = LocalCluster(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None)
            words += ["--scheduler", stack.enter_context(cluster).scheduler_address]
        assert cli.main(words) == 0


@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("SB3_EV_TRACEBACK", "1")
    # As in a script, what the page defines can be found by its module's name.
    monkeypatch.setitem(sys.modules, "page", script := ModuleType("page"))
    # Figures take most of a short study's time, and the command "plot" draws them all the same.
    monkeypatch.setattr(importlib.import_module("sb3_ev.study.compare"), "plot", lambda *_: [])
    registered = set(gym.registry)
    try:
        for language, line, text in blocks(page):
            if name := FILE_NAME.match(text):
                Path(name[1]).write_text(text)
            elif language == "python" and page.stem != "operations":  # The demo runs that guide in full.
                tree = ast.increment_lineno(ast.parse(text), line - 1)
                exec(compile(shortened(tree), page, "exec"), vars(script))
            elif language in ("sh", "console"):
                for words in command_lines(text):
                    run_command(words)
    finally:
        sys.modules.pop("my_rules", None)
        for env_id in [env_id for env_id in gym.registry.keys() - registered if own(gym.registry[env_id])]:
            del gym.registry[env_id]
    # A study reports a failed run and goes on.
    assert not list(tmp_path.rglob("seed-*.error"))


def own(spec):
    return getattr(spec.entry_point, "__module__", None) == "page"


def benchmark_commands():
    texts = [text for _, _, text in blocks(ROOT / "docs" / "results.md")]
    return [words[1:] for text in texts for words in command_lines(text) if words[0] == "python"]


@pytest.mark.parametrize("words", benchmark_commands(), ids=" ".join)
def test_a_benchmark_of_the_manual_reports_from_its_stored_runs(words, monkeypatch, capsys):
    """Its runs take hours, but with no seeds to add it only reads those in docs/summaries."""
    monkeypatch.chdir(ROOT)
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setattr(sys, "argv", words if "config8" in words[0] else [*words, "--seeds", "0"])
    runpy.run_path(words[0], run_name="__main__")
    assert re.search(r"\d\.\d|\d to \d", capsys.readouterr().out)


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
