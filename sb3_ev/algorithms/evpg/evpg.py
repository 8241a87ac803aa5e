"""EVPG is the policy gradient with a baseline fitted to the gradient's own variance. ``episodic`` has its update."""

import math
from typing import Any

import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, Schedule

from sb3_ev.algorithms.common import arguments
from sb3_ev.algorithms.common.recipe import RecipeValues
from sb3_ev.algorithms.evpg.description import EVPG_DESCRIPTION
from sb3_ev.algorithms.evpg.episodic import EpisodicAlgorithm
from sb3_ev.algorithms.evpg.optimizer_update import OptimizedBaseline
from sb3_ev.baseline.criteria import Criterion, evv, resolve_criterion
from sb3_ev.optim import optimizers
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.initialization import is_as_sb3_made_it
from sb3_ev.rollout.episode_collector import DEFAULT_STEP_LIMIT
from sb3_ev.support import checks

#: With centring, the net's last layer starts at this share of its usual size.
_OUTPUT_GAIN = 0.01


class EVPG(EpisodicAlgorithm):
    """EVPG is the empirical-variance policy gradient (Kaledin, Golubev and Belomestny, 2022).

    The policy's ``vf`` net is the baseline. It takes all of ``Reinforce``'s arguments, and these:

    :param criterion: the baseline's loss: ``"evv"`` (the gradient's variance), ``"evm"`` (its second
        moment), ``"evs"`` (its stepwise variance), ``"a2c"`` (least squares), or a function from an
        ``Estimate`` to a scalar
    :param baseline_learning_rate: a number or a schedule. None follows ``learning_rate``, or with the natural
        step leaves the net to Gauss-Newton steps, which need no rate.
    :param center_returns: whether the other episodes' mean return is subtracted. False gives the paper's update.
    """

    _algorithm = "EVPG"
    _description = EVPG_DESCRIPTION
    baseline_optimizer: torch.optim.Optimizer

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        learning_rate: float | Schedule | None = None,
        *,
        criterion: str | Criterion = "evv",
        baseline_learning_rate: float | Schedule | None = None,
        n_episodes: int | None = None,
        group_size: int | None = None,
        step: str | None = None,
        target_kl: float | Schedule | None = None,
        gamma: float = 0.99,
        ent_coef: float | Schedule | None = None,
        ent_term: str = "entropy",
        discount_steps: bool | None = None,
        center_returns: bool = True,
        max_grad_norm: float | None = None,
        n_epochs: int | None = None,
        clip_range: float | Schedule = 0.2,
        decay_every: int | None = None,
        decay_rate: float = 0.99,
        max_updates: int | None = None,
        episode_step_limit: int = DEFAULT_STEP_LIMIT,
        recipe: RecipeValues | None = None,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: torch.device | str = "auto",
        _init_setup_model: bool = True,
        **unknown: object,
    ) -> None:
        self.criterion = criterion
        self.baseline_learning_rate = baseline_learning_rate
        super().__init__(
            policy,
            env,
            learning_rate,
            n_episodes=n_episodes,
            group_size=group_size,
            step=step,
            target_kl=target_kl,
            gamma=gamma,
            ent_coef=ent_coef,
            ent_term=ent_term,
            discount_steps=discount_steps,
            center_returns=center_returns,
            max_grad_norm=max_grad_norm,
            n_epochs=n_epochs,
            clip_range=clip_range,
            decay_every=decay_every,
            decay_rate=decay_rate,
            max_updates=max_updates,
            episode_step_limit=episode_step_limit,
            recipe=recipe,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            policy_kwargs=policy_kwargs,
            verbose=verbose,
            seed=seed,
            device=device,
            _init_setup_model=_init_setup_model,
            **unknown,
        )

    def _check_settings(self) -> None:
        super()._check_settings()
        self.criterion = arguments.check_criterion(self.criterion)
        size = self.group_size or 1
        if resolve_criterion(self.criterion) is evv and (self.n_episodes or math.inf) < 2 * size:
            raise ValueError(
                f"criterion='evv' is a variance across {'episodes' if size == 1 else 'groups'}, so it "
                f"needs n_episodes >= {2 * size}. Raise n_episodes, or use criterion='evm' or 'evs'."
            )
        if self.baseline_learning_rate is not None:
            self.baseline_learning_rate = checks.rate("baseline_learning_rate", self.baseline_learning_rate)

    @property
    def _baseline_schedule(self) -> float | Schedule:
        return self.lr_schedule if self.baseline_learning_rate is None else self.baseline_learning_rate

    def _setup_model(self) -> None:
        super()._setup_model()
        head = getattr(self.policy, "value_net", None)
        if self.center_returns and isinstance(head, torch.nn.Linear) and is_as_sb3_made_it(self.policy, head):
            # The net only corrects the mean return, so it starts out saying next to nothing.
            with torch.no_grad():
                for parameter in set(head.parameters()) & set(self._roles.baseline):
                    parameter.mul_(_OUTPUT_GAIN)

    def _sync_parameters(self, steps: Episodes | None = None) -> None:
        known = set(self._roles.baseline)
        super()._sync_parameters(steps)
        baseline = self._roles.baseline
        if not baseline:
            raise ValueError(
                "The policy's value output has no parameter of its own to fit. Give it a value_net, or use Reinforce."
            )
        if hasattr(self, "baseline_optimizer"):
            optimizers.assign(self.baseline_optimizer, baseline, set(baseline) - known)
            return
        rate = checks.rate_at("baseline_learning_rate", self._baseline_schedule, 1.0)
        self.baseline_optimizer = self.policy.optimizer_class(baseline, **{**self.policy.optimizer_kwargs, "lr": rate})
        optimizers.fuse(self.baseline_optimizer, self.device)

    def _criterion(self) -> Criterion:
        return resolve_criterion(self.criterion)

    def _optimized_baseline(self) -> OptimizedBaseline | None:
        if self._is_natural and self.baseline_learning_rate is None:
            return None
        self._set_rate("baseline_learning_rate", self.baseline_optimizer, self._baseline_schedule)
        return OptimizedBaseline(self._criterion(), self.baseline_optimizer, self._scalings())

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        state_dicts, variables = super()._get_torch_save_params()
        return [*state_dicts, "baseline_optimizer"], variables
