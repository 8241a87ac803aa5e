"""EVQ is the policy gradient with a state-action baseline."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn, cast

import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, Schedule
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor

from sb3_ev.algorithms.common.actor_critic import ActorCritic
from sb3_ev.algorithms.common.arguments import Automatic
from sb3_ev.algorithms.common.recipe import RecipeValues
from sb3_ev.algorithms.common.saving import SavePath
from sb3_ev.algorithms.common.schedules import Clock, kl_budget, planned_steps
from sb3_ev.algorithms.evq import arguments, replay_file, schedules
from sb3_ev.algorithms.evq.actions import action_reader
from sb3_ev.algorithms.evq.collector import ReplayCollector
from sb3_ev.algorithms.evq.critic import Critic
from sb3_ev.algorithms.evq.description import DESCRIPTION
from sb3_ev.algorithms.evq.q_fit import GaussNewtonFit
from sb3_ev.algorithms.evq.q_net import QNet
from sb3_ev.algorithms.evq.rare_luck import RareLuck
from sb3_ev.algorithms.evq.recipe import EVQRecipe
from sb3_ev.algorithms.evq.replay import REACHED, Layout, Replay
from sb3_ev.algorithms.evq.update import EVQUpdate
from sb3_ev.gradients.scores import NO_EPISODE_GRADIENTS
from sb3_ev.optim.natural import NaturalStep
from sb3_ev.optim.optimizers import rolled_back_on_error, trainable
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.kinds import is_maskable
from sb3_ev.policies.sampling import make_sampler
from sb3_ev.policies.spaces import box_and_log_std, used_range
from sb3_ev.policies.statistics import FeatureStatistics
from sb3_ev.support import checks

#: With learning_starts=None, the first fit comes after so many steps, or after this share of a smaller budget.
_FIRST_FIT_STEPS = 1000
_FIRST_FIT_SHARE = 0.2
#: A saved model holds so many of its newest steps, within so many bytes. One fit catches up with no more than those.
_NEWEST_STEPS = 20_000
_MOST_SAVED_BYTES = 2**23
#: The bonuses fall with this power of the plan's share that is left, to this share of themselves.
_BONUS_POWER = 2.5
_FINAL_BONUS = 0.002
#: The mix is measured once in so many updates, and keeps this share of itself then.
_MIX_EVERY = 3
_MIX_MEMORY = 0.9
#: The policy's own value net follows the Q net once in so many updates.
_VALUE_EVERY = 4
#: Weights that differ by this share of their norm have come from elsewhere.
_FOREIGN_DISTANCE = 0.2
#: They count as this far through the plan, so that exploring does not undo them.
_FOREIGN_SHARE_DONE = 0.8


class EVQ(ActorCritic):
    """EVQ takes a natural-gradient step along a Q net that is fitted on replayed steps, and that is also the baseline.

    :param policy: ``"MlpPolicy"``, ``"MultiInputPolicy"``, the name of a maskable variant, or a policy class
    :param env: an environment, a VecEnv or a Gymnasium id
    :param n_steps: the steps of each environment per update. None, or SAC's default of 1, chooses the batch's size,
        whatever the number of environments.
    :param gamma: the discount factor. None starts at 0.99, and raises it in a long run.
    :param target_kl: each step's size as a KL divergence: a number, or a function of the progress remaining
        (1 to 0). None lets it fall as the model learns.
    :param ent_coef: the weight of the entropy bonus, against advantages of size one. None, or SAC's ``"auto"``, lets
        the bonus fade, and lowers a Gaussian's std on a schedule. With a number, that std is learned.
    :param mix: the weight of the score-function estimator beside the Q net's gradient, from 0 to 1. None lets the
        empirical variance choose it.
    :param buffer_size: the most steps that the replay holds
    :param learning_starts: the steps that are played before the first fit. None is 1,000, or a fifth of a
        smaller budget.
    :param replay_ratio: the replayed steps per played step. A higher one takes longer, and needs fewer steps.
    :param critic_arch: the widths of the Q net's hidden layers
    :param recipe: changes single constants of the recipe, or turns a part off
    :param stats_window_size: the episodes that ``rollout/`` figures average over
    :param tensorboard_log: the folder for TensorBoard's logs
    :param policy_kwargs: arguments for the policy
    :param verbose: 0 prints nothing, 1 prints logs
    :param seed: the seed of every random generator
    :param device: where the networks run
    """

    _algorithm = "EVQ"
    _description = DESCRIPTION
    _foreign_arguments = arguments.FOREIGN
    _collector_class = ReplayCollector
    _recipe_class = EVQRecipe
    _recipe: EVQRecipe
    _unsaved = (*ActorCritic._unsaved, "_fit", "_owed_samples", "_missing_steps", "_known_weights")
    #: These are the actor's, as this model last left them.
    _known_weights: Tensor | None
    replay_buffer: Replay
    #: This is None until the Q net has been fitted to this replay, and the policy waits as long.
    _fit: GaussNewtonFit | None
    _owed_samples: float
    #: The replay needs so many more steps before it shows all that the policy has learned from.
    _missing_steps: int
    gamma = Automatic[float](lambda model: schedules.discount(model._maturity()))
    learning_starts = Automatic[int](lambda model: model._scheduled_learning_starts())

    def __init__(
        self,
        policy: str | type[BasePolicy],
        env: GymEnv | str | None,
        *misplaced: object,
        n_steps: int | None = None,
        gamma: float | None = None,
        target_kl: float | Schedule | None = None,
        ent_coef: float | Schedule | str | None = None,
        mix: float | None = None,
        buffer_size: int = 1_000_000,
        learning_starts: int | None = None,
        replay_ratio: float = 80,
        critic_arch: Sequence[int] = (64, 64),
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
        super().__init__(
            policy,
            env,
            # SAC's third argument is its learning rate.
            {"learning_rate": misplaced[0], **unknown} if misplaced else unknown,
            n_steps=n_steps,
            gamma=gamma,
            gae_lambda=EVQRecipe.residual_lambda,  # For the advantages that callbacks see.
            ent_coef=ent_coef,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            policy_kwargs=arguments.without_gsde(policy_kwargs),
            verbose=verbose,
            seed=seed,
            device=device,
        )
        self.target_kl = target_kl
        self.mix = mix
        self.buffer_size = buffer_size
        self.learning_starts = learning_starts
        self.replay_ratio = replay_ratio
        self.critic_arch = critic_arch
        self.recipe = recipe
        #: This is the running mean of ``signal_share``, from which the mix is chosen.
        self._signal_share = 0.0
        #: This says whether the policy is still as it was made.
        self._is_untrained = True
        #: The schedule of a Gaussian's std began here.
        self._first_log_std: list[float] | None = None
        self._warn_of_optimizer_arguments()
        if _init_setup_model:
            self._setup_new_model()
            self._known_weights = self._actor_weights()

    def train(self) -> None:
        """Take one update from the steps in ``rollout_buffer``."""
        if self._collector is None:  # A copy of the model has lost the batch's raw steps.
            self._batch = None
        batch = self._batch_to_train_on()
        self._notice_other_weights()
        n_steps = len(batch.segments.rewards)
        clock = self._clock(n_steps)
        recipe = schedules.matured(self._recipe, self._maturity())

        # 1. The new steps go into the replay.
        if self.replay_buffer.capacity != self.buffer_size:
            self.replay_buffer = self.replay_buffer.resized(self.buffer_size)
        collector = cast(ReplayCollector, self._collector)
        rows = collector.store(batch, self.replay_buffer)
        self._missing_steps = max(self._missing_steps - n_steps, 0)
        self._owed_samples += self._samples_for(n_steps) * self._is_learning()
        reader = action_reader(self.action_space, self._units, self.device)
        sampler = make_sampler(self._network, 1)
        critic = Critic(
            self.q_net, reader, self.feature_statistics, recipe, sampler, collector.normalizer, self.reward_limit
        )
        update = EVQUpdate(critic, self.replay_buffer, rows, self.gamma, self._units)
        metrics = {"train/entropy": batch.entropy, "train/kl": 0.0, "train/replay_size": self.replay_buffer.size()}

        with self._computing(n_steps, self.sampling_path), rolled_back_on_error(self._roles.everything):
            # 2. The policy takes a natural step along the Q net, before that has seen the new steps.
            trust = schedules.trust(recipe, self._missing_steps)
            self.rare_luck.add(rows.rewards[rows.kinds != REACHED], self._known_life(), update.one_step_errors)
            if self._fit and self.q_net.n_rescalings and trust and self._moves_policy():
                metrics |= self._step_policy(update, clock, trust)

            # 3. The Q net is fitted to the new policy, on replayed steps.
            critic.observe(rows)
            self._catch_up(critic)
            has_started = self._fit is not None or self.replay_buffer.n_added >= self.learning_starts
            if has_started and self._owed_samples >= 1 and self._is_learning():
                metrics |= self._fit_nets(update)
        self._known_weights = self._actor_weights()
        self._finish_update(clock, metrics, batch.segments.rows)

    def _step_policy(self, update: EVQUpdate, clock: Clock, trust: float) -> dict[str, float]:
        recipe = update.critic.recipe
        log_std = self._scheduled_log_std()
        parameters = [each for each in trainable(self._roles.actor) if each is not log_std]
        if not parameters:
            return {}
        mix = max(self._signal_share, 0.0) if self.mix is None else self.mix
        ent_coef = self._value_now("ent_coef", self._scheduled_ent_coef(clock))
        barrier = recipe.log_barrier * clock.decay(_FINAL_BONUS, _BONUS_POWER)
        budget = trust * self._value_now("target_kl", kl_budget(recipe, clock, self.action_space))
        luck = self.rare_luck
        if luck.holds:
            budget *= luck.share
            mix = 1.0 if self.mix is None else mix

        step = update.policy_step(parameters, mix, ent_coef, barrier, luck.holds and luck.was_rare)
        if self.mix is not None:
            self._report_path("gradient_path", NO_EPISODE_GRADIENTS)
        elif self._n_updates % _MIX_EVERY == 0:
            self._measure_mix(update, step)
        divergence = update.take(step, budget)
        if log_std is not None:
            self._move_std(log_std, clock)
        return {
            "train/kl": divergence,
            "train/target_kl": budget,
            "train/gradient_norm": step.gradient_norm,
            "train/mix": mix,
            "train/ent_coef": ent_coef,
        }

    def _measure_mix(self, update: EVQUpdate, step: NaturalStep) -> None:
        share = update.signal_share(step)
        if share is not None:
            self._signal_share += (1 - _MIX_MEMORY) * (share - self._signal_share)
            self._report_path("gradient_path", update.scores.path)

    def _catch_up(self, critic: Critic) -> None:
        """Steps that were added or loaded count as played ones do, in the statistics and in the next fit."""
        replay = self.replay_buffer
        if replay.n_unseen:
            self._owed_samples += self._samples_for(min(replay.n_unseen, _NEWEST_STEPS))
            self._missing_steps = max(self._missing_steps - replay.n_unseen, 0)
            critic.observe(replay.take(replay.draw(min(replay.n_unseen, self._recipe.policy_states))))
            self.reward_limit.add(replay.state()["rows"]["rewards"])
            replay.n_unseen = 0

    def _fit_nets(self, update: EVQUpdate) -> dict[str, float]:
        if self._made_sizes is not None:
            with self._standardizing(update.replayed_steps(2 * self._recipe.policy_states)):
                self._is_untrained = False
        self.input_units.follow(self._network, self._recipe.range_floor)
        self._fit = self._fit or GaussNewtonFit(self.q_net)
        n_samples, self._owed_samples = divmod(self._owed_samples, 1)
        loss = update.fit_q_net(self._fit, int(n_samples))
        parameters = trainable(self._roles.baseline)
        if parameters and (self._n_updates % _VALUE_EVERY == 0 or not self._current_progress_remaining):
            update.fit_value_net(parameters)
        return {"train/critic_loss": loss, "train/q_mean": self.q_net.mean}

    @property
    def actor(self) -> NoReturn:
        raise AttributeError("EVQ has no actor. Its policy is SB3's actor-critic policy, so use model.policy.")

    @property
    def critic(self) -> NoReturn:
        raise AttributeError("EVQ has no critic. Use model.q_net, or model.policy.predict_values for a state's value.")

    # Set-up

    def _check_settings(self) -> None:
        if str(vars(self)["ent_coef"]).startswith("auto"):
            self.ent_coef = None
        if vars(self)["n_steps"] == 1:
            self.n_steps = None
        super()._check_settings()
        self.mix = None if self.mix is None else checks.number("mix", self.mix, most=1)
        self.buffer_size = checks.count("buffer_size", self.buffer_size)
        if self._is_given("learning_starts"):
            self.learning_starts = checks.count("learning_starts", self.learning_starts, least=0)
        self.replay_ratio = checks.number("replay_ratio", self.replay_ratio, zero_allowed=False)
        self.critic_arch = arguments.check_widths(self.critic_arch)
        arguments.check_policy_settings(self.policy_class, self.policy_kwargs)

    def _setup_model(self) -> None:
        super()._setup_model()
        arguments.check_policy(self._network)
        reader = action_reader(self.action_space, self._units, self.device)
        n_features = spaces.flatdim(self.observation_space)
        self.q_net = QNet(n_features + reader.n_inputs, self.critic_arch, reader.n_outputs).to(self.device)
        self.feature_statistics = FeatureStatistics(n_features)
        layout = Layout(self.observation_space, self.action_space, is_maskable(type(self._network)))
        self.replay_buffer = Replay(self.buffer_size, layout, self.device)
        self._fit = None
        self._owed_samples = 0.0
        self._missing_steps = 0 if self._is_untrained else self._recipe.trusted_steps
        self._known_weights = None
        self.rare_luck = RareLuck()
        saved = vars(self).pop("_saved_replay", None)
        if saved:
            self.replay_buffer.restore(saved)
            self.replay_buffer.n_unseen = saved["n_unseen"]
            self._owed_samples = saved["owed_samples"]
            self._missing_steps = saved["missing_steps"]
            if saved["is_fitted"]:
                self._fit = GaussNewtonFit(self.q_net)

    def _setup_learn(
        self, total_timesteps: int, callback: MaybeCallback = None, *arguments: Any, **options: Any
    ) -> tuple[int, BaseCallback]:
        self._needs_advantages = callback is not None  # No update reads them.
        return super()._setup_learn(total_timesteps, callback, *arguments, **options)

    def _sync_parameters(self, steps: Episodes | None = None) -> None:
        roles = self._roles
        super()._sync_parameters(steps)
        if self._roles is not roles:
            arguments.check_policy(self._network)

    def _setup_warnings(self) -> list[str]:
        self._sync_parameters()
        self._notice_other_weights()
        messages = super()._setup_warnings()
        n_steps = self._total_timesteps - self.num_timesteps
        if self._is_given("n_steps") and self.n_steps * self.n_envs < arguments.SMALL_BATCH:
            messages.append(
                f"n_steps={self.n_steps} is the steps between two updates here, not the length of SAC's returns. "
                "So small a batch is slow: remove the argument."
            )
        is_starting = self.num_timesteps == self._num_timesteps_at_start
        if (
            is_starting
            and n_steps
            and self._moves_policy()
            and not schedules.trust(self._recipe, self._missing_steps - n_steps)
        ):
            messages.append(
                "The replay lacks the steps that this policy learned from, so this call will only refill it and fit "
                "the Q net. For the policy to change, learn for longer, or call load_replay_buffer first."
            )
        return messages

    def _attach(self, env: VecEnv, fresh: bool) -> None:
        super()._attach(env, fresh)
        self.replay_buffer.leave_episodes()

    # Schedules

    def _scheduled_n_steps(self) -> int:
        return max(round(self._recipe.first_batch / self.n_envs), 1)

    def _scheduled_learning_starts(self) -> int:
        budget = self._known_life() if self._total_timesteps else math.inf
        return int(min(_FIRST_FIT_STEPS, _FIRST_FIT_SHARE * budget))

    def _scheduled_ent_coef(self, clock: Clock) -> float:
        if self._scheduled_log_std() is not None:
            return 0.0
        bonus = self._recipe.entropy_bonus * clock.decay(_FINAL_BONUS, _BONUS_POWER)
        return bonus / math.prod(self.action_space.shape or ())

    def _share_of_plan(self, steps: int, last_step: float, longest_call: float) -> float:
        planned = planned_steps(last_step, longest_call)
        share = min(steps / schedules.bounded_plan(self._recipe, planned, last_step, self._full_batch()), 1)
        return _FOREIGN_SHARE_DONE + (1 - _FOREIGN_SHARE_DONE) * share if self._came_trained else share

    def _full_batch(self) -> int:
        """A model with larger batches takes fewer steps, and so it ages more slowly."""
        return max(self.n_steps * self.n_envs, self._recipe.first_batch)

    def _maturity(self) -> float:
        return schedules.maturity(self._recipe, self._steps_learned / self._full_batch())

    def _samples_for(self, n_steps: int) -> float:
        recipe = self._recipe
        return n_steps * self.replay_ratio / (recipe.sequences * recipe.sequence_length * recipe.sample_rounds)

    def _scheduled_log_std(self) -> Tensor | None:
        noise = None if self._is_given("ent_coef") else box_and_log_std(self._network)
        return noise[1] if noise and noise[1].requires_grad else None

    def _move_std(self, log_std: Tensor, clock: Clock) -> None:
        power = self._recipe.std_power
        units = used_range(cast(spaces.Box, self.action_space), self._units)[1]
        self._first_log_std = self._first_log_std or log_std.tolist()
        final = self._recipe.final_std * units
        schedules.move_std(log_std, self._first_log_std, final, self._share_done**power, clock.done**power)

    # A policy from elsewhere

    def _actor_weights(self) -> Tensor:
        log_std = getattr(self._network, "log_std", None)
        return torch.cat([each.detach().flatten().cpu() for each in self._roles.actor if each is not log_std])

    def _notice_other_weights(self) -> None:
        """The Q net knows nothing of a policy from elsewhere, however it came, and would lead it astray."""
        known = self._known_weights
        weights = self._actor_weights()
        self._known_weights = weights
        if known is None or known.equal(weights):
            return
        if self._is_untrained:
            is_foreign = self._edits().is_trained
        else:
            is_foreign = known.shape != weights.shape or (weights - known).norm() > _FOREIGN_DISTANCE * known.norm()
        if is_foreign:
            self._take_over_policy()
            self.input_units.forget()

    def _take_over_policy(self) -> None:
        super()._take_over_policy()
        self._is_untrained = False
        self._known_weights = self._actor_weights()
        self._missing_steps = self._recipe.trusted_steps
        self._share_done = max(self._share_done, _FOREIGN_SHARE_DONE)
        self._first_log_std = None

    # Saving

    def set_parameters(
        self,
        load_path_or_dict: SavePath | Mapping[str, Any],
        exact_match: bool = True,
        device: torch.device | str = "auto",
    ) -> None:
        super().set_parameters(load_path_or_dict, exact_match, device)
        self._notice_other_weights()

    def save(self, path: SavePath, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None) -> None:
        """Save as SB3 does, with the newest steps, so that a loaded model learns on at once.

        ``exclude=["replay_buffer"]`` leaves those out, and ``include=["replay_buffer"]`` saves them all.
        """
        exclude = set(exclude or ())
        include = set(include or ())
        replay = self.replay_buffer
        if replay.rows is not None and "replay_buffer" not in exclude:
            row_bytes = sum(array[:1].nbytes for array in replay.rows.arrays())
            n_rows = min(_NEWEST_STEPS, _MOST_SAVED_BYTES // row_bytes)
            kept = replay if "replay_buffer" in include else replay.resized(n_rows)
            self._saved_replay = kept.state() | {
                "n_unseen": min(replay.n_unseen, kept.n_rows),
                "owed_samples": self._owed_samples,
                "missing_steps": self._missing_steps,
                "is_fitted": self._fit is not None,
            }
        try:
            super().save(path, exclude, include - {"replay_buffer"})
        finally:
            vars(self).pop("_saved_replay", None)

    def save_replay_buffer(self, path: SavePath) -> None:
        """Save the whole replay. A path gets ``.pkl`` unless it ends in that."""
        replay_file.save(path, self.replay_buffer)

    def load_replay_buffer(self, path: SavePath, truncate_last_traj: bool = True) -> None:
        """Replace the replay with a saved one, or with its newest ``buffer_size`` steps.

        :param truncate_last_traj: SAC's argument. The saved episodes are always cut where they stood.
        """
        replay = Replay(self.buffer_size, self.replay_buffer.layout, self.device)
        replay_file.load(path, replay)
        self.replay_buffer = replay
        if not self.q_net.n_rescalings:
            self._owed_samples = 0.0
            replay.n_unseen = replay.size()
        elif replay.n_rows >= min(self._steps_learned, self._recipe.trusted_steps, self.buffer_size):
            self._missing_steps = 0
            self._fit = self._fit or GaussNewtonFit(self.q_net)

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "q_net", "feature_statistics", "input_units", "flat_rewards", "reward_limit", "rare_luck"], []
