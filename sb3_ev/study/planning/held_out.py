"""This module settles on how many scenarios a task's runs are judged, and plays the rules on them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sb3_ev.evaluation.actors import imported
from sb3_ev.study.planning.plan import TaskPlan
from sb3_ev.study.planning.settings import blamed_on
from sb3_ev.study.running.run import held_out_returns, prepared
from sb3_ev.study.storage.folder import FIRST_EVALUATED_FORMAT, rules_in
from sb3_ev.support import checks

_DEFAULT_EPISODES = 50


def named_rules(rule: object) -> dict[str, object]:
    """This gives each rule by its name. The name has a colon, so no method can have it too."""
    rules: dict[str, object] = {}
    for each in rule if isinstance(rule, Sequence) and not isinstance(rule, str) else [rule]:
        if isinstance(each, str):
            name = each if ":" in each else ":".join(each.rsplit(".", 1))
            function = imported("rule", each)
        else:
            named: Any = each if hasattr(each, "__qualname__") else type(each)
            name = f"{named.__module__}:{named.__name__}"
            function = each
        if rules.setdefault(name, function) is not function:
            raise ValueError(f"Two rules are named {name}. Define each as a function with a name of its own.")
    return rules


def add_evaluation(plan: TaskPlan, eval_episodes: int | None, rules: dict[str, object]) -> None:
    """This puts the number of scenarios into the plan's runs and manifest, and the rules' returns into the latter."""
    stored = plan.manifest.get("evaluation")
    is_older = plan.manifest["format_version"] < FIRST_EVALUATED_FORMAT
    fixed = stored["episodes"] if stored else None
    if is_older:
        fixed = 0
    if eval_episodes is None:
        eval_episodes = _DEFAULT_EPISODES if fixed is None else fixed
    eval_episodes = checks.count("eval_episodes", eval_episodes, least=0)
    if fixed not in (None, eval_episodes):
        raise ValueError(
            f"{plan.folder.path} holds a study with other settings: eval_episodes is {fixed} there and "
            f"{eval_episodes} here. Leave it out, or choose another folder."
        )
    if rules and not eval_episodes:
        raise ValueError(
            f"The runs in {plan.folder.path} are judged on no held-out scenarios, so a rule cannot be set against "
            "them. Start a study in a new --out folder, with --eval-episodes above 0."
        )
    plan.runs = [replace(run, eval_episodes=eval_episodes) for run in plan.runs]
    returns = dict(rules_in(plan.manifest))
    run = replace(plan.runs[0], device="cpu")
    for name, function in rules.items():
        with blamed_on(f"The rule {name} cannot run on {plan.env_id}"), prepared(run) as (_, _, make_envs):
            returns[name] = held_out_returns(run, "It", function, make_envs)
    if not is_older:
        plan.manifest["evaluation"] = {"episodes": eval_episodes, "rules": returns}
