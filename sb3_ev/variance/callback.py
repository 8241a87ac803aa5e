"""The probe, at intervals during training."""

import math

from stable_baselines3.common.type_aliases import GymEnv

from sb3_ev.rollout.callback_bridge import RolloutCallback
from sb3_ev.rollout.envs.resets import allows_early_resets, share_environments
from sb3_ev.support import checks
from sb3_ev.variance.environment import as_in_training
from sb3_ev.variance.player import check_model, own_random_numbers
from sb3_ev.variance.probe import GradientVariance, check_gae, gradient_variance, probe_seed


class GradientVarianceCallback(RolloutCallback):
    """Logs ``gradient_variance`` under ``variance/``, and changes nothing in the run.

    :param env: an environment of the probe's own, wrapped as the training one is
    :param n_episodes: the episodes to play each time
    :param every: the updates between two measurements. For PPO, an update is all the passes over a rollout.
    :param gae: measure the model's GAE gradient, as in ``gradient_variance``
    :ivar last: the latest measurement, if any
    """

    def __init__(
        self, env: GymEnv | str, n_episodes: int = 50, every: int = 200, verbose: int = 0, *, gae: bool = False
    ) -> None:
        super().__init__(verbose)
        self.env = env
        self.n_episodes = checks.count("n_episodes", n_episodes, least=2)
        self.every = checks.count("every", every)
        self.gae = checks.flag("gae", gae)
        self.last: GradientVariance | None = None
        self._n_rollouts = self._measured_at = 0

    def _init_callback(self) -> None:
        check_model(self.model)
        check_gae(self.model, self.gae)
        with own_random_numbers(self.model.device, 0), as_in_training(self.model, self.env) as env:
            if share_environments(env, self.training_env):
                raise ValueError(
                    "The probe would play in the training environment and change the run. "
                    "Give GradientVarianceCallback an environment of its own."
                )
            if not allows_early_resets(env):
                raise ValueError("The probe must reset its environment. Give its Monitor allow_early_resets=True.")

    def _on_rollout_end(self) -> None:
        self._n_rollouts += 1

    # The update follows a rollout's end, so these two are the first moments after it.
    def _on_rollout_start(self) -> None:
        self._measure_if_due()

    def _on_training_end(self) -> None:
        self._measure_if_due()

    def _measure_if_due(self) -> None:
        if self._n_rollouts % self.every or self._n_rollouts == self._measured_at:
            return
        self._measured_at = self._n_rollouts
        seed = None if self.model.seed is None else probe_seed(self.model.seed, self.model.num_timesteps)
        self.last = gradient_variance(self.model, self.env, self.n_episodes, seed=seed, gae=self.gae)
        for name, value in (self.last._asdict() | {"ratio_low": self.last.low, "ratio_high": self.last.high}).items():
            if math.isfinite(value):
                self.logger.record(f"variance/{name}", value)
        self.logger.dump(self.model.num_timesteps)
