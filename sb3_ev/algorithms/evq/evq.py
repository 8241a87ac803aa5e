"""The policy gradient with a state-action baseline."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn, cast

import torch
from gymnasium import spaces
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, Schedule
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor

from sb3_ev.algorithms.common.actor_critic import ActorCritic
from sb3_ev.algorithms.common.automatic import Automatic
from sb3_ev.algorithms.common.recipe import RecipeValues
from sb3_ev.algorithms.common.saving import SavePath
from sb3_ev.algorithms.evq import arguments, replay_file, schedules
from sb3_ev.algorithms.evq.actions import action_reader
from sb3_ev.algorithms.evq.collector import ReplayCollector
from sb3_ev.algorithms.evq.critic import Critic
from sb3_ev.algorithms.evq.description import DESCRIPTION
from sb3_ev.algorithms.evq.q_fit import AdamFit, GaussNewtonFit
from sb3_ev.algorithms.evq.q_net import QNet
from sb3_ev.algorithms.evq.recipe import EVQRecipe
from sb3_ev.algorithms.evq.replay import Layout, Replay
from sb3_ev.algorithms.evq.update import EVQUpdate
from sb3_ev.gradients.scores import NO_EPISODE_GRADIENTS
from sb3_ev.optim.optimizers import rolled_back_on_error, trainable
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.fast_sampling import make_sampler
from sb3_ev.policies.kinds import is_maskable
from sb3_ev.policies.noise import box_and_log_std
from sb3_ev.policies.statistics import FeatureStatistics
from sb3_ev.support import checks

#: With learning_starts=None, the first fit comes after so many steps, or after this share of a smaller budget.
_FIRST_FIT_STEPS = 1000
_FIRST_FIT_SHARE = 0.2
#: A saved model holds its newest steps, up to so many bytes of them.
_MOST_SAVED_BYTES = 2**23


class EVQ(ActorCritic):
    """A natural-gradient step along a Q net that is fitted on replayed steps, and that is also the baseline.

    :param policy: ``"MlpPolicy"``, ``"MultiInputPolicy"``, the name of a maskable variant, or a policy class
    :param env: an environment, a VecEnv or a Gymnasium id
    :param n_steps: the steps of each environment per update. None, or SAC's default of 1, chooses the batch's size,
        whatever the number of environments.
    :param gamma: the discount factor. None starts at 0.99, and raises it in a long run.
    :param target_kl: each step's size as a KL divergence: a number, or a function of the progress remaining
        (1 to 0). None lets it fall as the model learns.
    :param ent_coef: the weight of the entropy bonus, against advantages of size one. None, or SAC's ``"auto"``, lets
        the bonus fade, and lowers a Gaussian's std on a schedule. With a number, that std is learned.
    :param mix: the weight of the unbiased estimator beside the Q net's gradient, from 0 to 1. None lets the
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
    #: The actor's, as this model last left them.
    _known_weights: Tensor | None
    gamma = Automatic[float](lambda model: model._matured_recipe().discount)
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
        #: The running mean of ``signal_share``, from which the mix is chosen.
        self._signal_share = 0.0
        #: Whether the policy is still as it was made.
        self._is_untrained = True
        #: The share of the schedules that is over, and whether no call to ``learn`` has reached its end yet.
        self._plan_done, self._is_first_call = 0.0, True
        #: Where the schedule of a Gaussian's std began.
        self._first_log_std: list[float] | None = None
        self._warn_of_optimizer_arguments()
        if _init_setup_model:
            self._setup_new_model()
            self._known_weights = self._actor_weights()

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
        reader = action_reader(self.action_space, self._recipe, self.device)
        n_features = spaces.flatdim(self.observation_space)
        shape = n_features + reader.n_inputs, self.critic_arch, reader.n_outputs
        self.q_net = QNet(*shape, self._recipe.output_gain).to(self.device)
        self.feature_statistics = FeatureStatistics(n_features)
        layout = Layout(self.observation_space, self.action_space, is_maskable(type(self._network)))
        self.replay_buffer = Replay(self.buffer_size, layout, self.device)
        #: None until the Q net has been fitted to this replay, and the policy waits as long.
        self._fit: GaussNewtonFit | AdamFit | None = None
        self._owed_samples = 0.0
        #: How many more steps the replay needs before it shows all that the policy has learned from.
        self._missing_steps = 0 if self._is_untrained else self._recipe.trusted_steps
        self._known_weights = None
        saved = vars(self).pop("_saved_replay", None)
        if saved:
            self.replay_buffer.restore(saved)
            self.replay_buffer.n_unseen = saved["n_unseen"]
            self._owed_samples = saved["owed_samples"]
            self._missing_steps = saved["missing_steps"]
            if saved["is_fitted"]:
                self._take_up_fit()

    def _setup_learn(
        self, total_timesteps: int, callback: MaybeCallback = None, *arguments: Any, **options: Any
    ) -> tuple[int, BaseCallback]:
        result = super()._setup_learn(total_timesteps, callback, *arguments, **options)
        self._needs_advantages = callback is not None  # No update reads them.
        return result

    def _sync_parameters(self, steps: Episodes | None = None) -> None:
        roles = self._roles
        super()._sync_parameters(steps)
        if self._roles is not roles:
            arguments.check_policy(self._network)

    def _setup_warnings(self) -> list[str]:
        self._sync_parameters()
        self._notice_other_weights()
        messages, n_steps = super()._setup_warnings(), self._total_timesteps - self.num_timesteps
        if self._is_given("n_steps") and self.n_steps * self.n_envs < arguments.SMALL_BATCH:
            messages.append(
                f"n_steps={self.n_steps} is the steps between two updates here, not the length of SAC's returns. "
                "So small a batch is slow: remove the argument."
            )
        is_starting = self.num_timesteps == self._num_timesteps_at_start
        if is_starting and n_steps and not schedules.trust(self._recipe, self._missing_steps - n_steps):
            messages.append(
                "The replay lacks the steps that this policy learned from, so this call will only refill it and fit "
                "the Q net. For the policy to change, learn for longer, or call load_replay_buffer first."
            )
        return messages

    def _replaced_schedules(self) -> dict[str, str]:
        return {"target_kl": "the recipe's falling budget", "ent_coef": "the recipe's fading bonus and falling std"}

    def _scheduled_n_steps(self) -> int:
        return max(round(self._recipe.batch_steps / self.n_envs), 1)

    def _scheduled_learning_starts(self) -> int:
        budget = self._steps_learned + max(self._total_timesteps - self.num_timesteps, 0)
        return min(_FIRST_FIT_STEPS, int(_FIRST_FIT_SHARE * budget)) if self._total_timesteps else _FIRST_FIT_STEPS

    def _scheduled_ent_coef(self) -> float:
        return self._entropy_bonus(self._plan(1))

    def _entropy_bonus(self, progress: schedules.Progress) -> float:
        return schedules.entropy_bonus(self._recipe, progress, self.action_space) * (self._scheduled_log_std() is None)

    def _plan(self, n_steps: int) -> schedules.Progress:
        life = self._steps_learned + n_steps
        return schedules.Progress.after(self._plan_done, life, n_steps, self._planned_steps(life))

    def _planned_steps(self, life: int) -> int:
        steps_left = self._total_timesteps - self.num_timesteps
        return schedules.planned_steps(self._recipe, life, steps_left, self._full_batch(), self._is_first_call)

    def _full_batch(self) -> int:
        """A model with larger batches takes fewer steps, and so it ages more slowly."""
        return max(self.n_steps * self.n_envs, self._recipe.batch_steps)

    def _matured_recipe(self) -> EVQRecipe:
        return schedules.matured(self._recipe, self._steps_learned / self._full_batch())

    def _attach(self, env: VecEnv, fresh: bool) -> None:
        super()._attach(env, fresh)
        self.replay_buffer.leave_episodes()

    # Learning

    @contextmanager
    def _learning(self) -> Iterator[None]:
        """A call far longer than all before it goes back to where one run of their sum would stand."""
        life, steps_left = self._steps_learned, self._total_timesteps - self.num_timesteps
        if not self._is_first_call and steps_left > self._recipe.reopening * life:
            before, self._plan_done = self._plan_done, min(self._plan_done, life / self._planned_steps(life))
            if self._first_log_std and (log_std := self._scheduled_log_std()) is not None:
                self._std_schedule(log_std).rewind(schedules.Progress(self._plan_done, before))
        try:
            yield
        finally:
            self._needs_advantages = True

    def train(self) -> None:
        """Store the steps in ``rollout_buffer``, step the policy, and fit the Q net."""
        if self._collector is None:  # A copy of the model has lost the batch's raw steps.
            self._batch = None
        batch, collector = self._batch_to_train_on(), cast(ReplayCollector, self._collector)
        self._notice_other_weights()
        n_steps, recipe = len(batch.advantages), self._matured_recipe()
        progress = self._plan(n_steps)
        if self.replay_buffer.capacity != self.buffer_size:
            self.replay_buffer = self.replay_buffer.resized(self.buffer_size)
        rows = collector.store(batch, self.replay_buffer)
        self._missing_steps = max(self._missing_steps - n_steps, 0)
        self._owed_samples += self._samples_for(n_steps)

        reader, sampler = action_reader(self.action_space, recipe, self.device), make_sampler(self._network, 1)
        critic = Critic(self.q_net, reader, self.feature_statistics, recipe, sampler, collector.normalizer)
        update = EVQUpdate(critic, self.replay_buffer, rows, self.gamma)
        metrics = {"train/entropy": batch.entropy, "train/kl": 0.0, "train/replay_size": self.replay_buffer.size()}
        with self._computing(n_steps, self.sampling_path), rolled_back_on_error(self._roles.everything):
            if self._fit and self.q_net.n_rescalings and schedules.trust(recipe, self._missing_steps):
                metrics |= self._step_policy(update, progress)
            critic.observe(rows)
            self._catch_up(critic)
            has_started = self._fit is not None or self.replay_buffer.n_added >= self.learning_starts
            if has_started and self._owed_samples >= 1:
                metrics |= self._fit_nets(update, progress)
        self._known_weights = self._actor_weights()
        self._plan_done = progress.done
        self._is_first_call &= self._current_progress_remaining > 0
        self._finish_update(metrics, batch.segments.rows, batch.segments.rewards)

    def _catch_up(self, critic: Critic) -> None:
        """Steps that were added or loaded count as played ones do, in the statistics and in the next fit."""
        replay = self.replay_buffer
        if replay.n_unseen:
            self._owed_samples += self._samples_for(min(replay.n_unseen, EVQRecipe.trusted_steps))
            self._missing_steps = max(self._missing_steps - replay.n_unseen, 0)
            critic.observe(replay.take(replay.draw(min(replay.n_unseen, self._recipe.policy_states))))
            replay.n_unseen = 0

    def _step_policy(self, update: EVQUpdate, progress: schedules.Progress) -> dict[str, float]:
        recipe, space, log_std = update.critic.recipe, self.action_space, self._scheduled_log_std()
        if not (parameters := [each for each in trainable(self._roles.actor) if each is not log_std]):
            return {}
        mix = max(self._signal_share, 0.0) if self.mix is None else self.mix
        ent_coef = self._value_now("ent_coef", self._entropy_bonus(progress))
        budget = self._value_now("target_kl", schedules.kl_budget(recipe, progress, space))
        budget *= schedules.trust(recipe, self._missing_steps)

        step = update.policy_step(parameters, mix, ent_coef, schedules.log_barrier(recipe, progress))
        if self.mix is not None:
            self._report_path("gradient_path", NO_EPISODE_GRADIENTS)
        elif self._n_updates % recipe.mix_every == 0 and (share := update.signal_share(step)) is not None:
            self._signal_share += (1 - recipe.mix_memory) * (share - self._signal_share)
            self._report_path("gradient_path", update.scores.path)
        metrics = {
            "train/kl": update.take(step, budget),
            "train/target_kl": budget,
            "train/gradient_norm": step.gradient_norm,
        }
        if log_std is not None:
            self._std_schedule(log_std).advance(progress)
        return metrics | {"train/mix": mix, "train/ent_coef": ent_coef}

    def _fit_nets(self, update: EVQUpdate, progress: schedules.Progress) -> dict[str, float]:
        recipe = self._recipe
        if self._made_sizes is not None:
            self._standardize_inputs(update.replayed_steps(2 * recipe.policy_states))
        self.input_units.follow(self._network, recipe)
        self._is_untrained = False
        n_samples, self._owed_samples = divmod(self._owed_samples, 1)
        loss = update.fit_q_net(self._take_up_fit(), int(n_samples), schedules.fit_step_share(recipe, progress))
        is_due = self._n_updates % recipe.value_every == 0 or not self._current_progress_remaining
        if is_due and (parameters := trainable(self._roles.baseline)):
            update.fit_value_net(parameters)
        return {"train/critic_loss": loss, "train/q_mean": self.q_net.mean}

    def _samples_for(self, n_steps: int) -> float:
        recipe = self._recipe
        return n_steps * self.replay_ratio / (recipe.sequences * recipe.sequence_length * recipe.sample_rounds)

    def _take_up_fit(self) -> GaussNewtonFit | AdamFit:
        fit_class = GaussNewtonFit if self._recipe.gauss_newton else AdamFit
        if self._fit is None or type(self._fit) is not fit_class:
            self._fit = fit_class(self.q_net)
        return self._fit

    def _scheduled_log_std(self) -> Tensor | None:
        noise = None if self._is_given("ent_coef") else box_and_log_std(self._network)
        return noise[1] if noise and noise[1].requires_grad else None

    def _std_schedule(self, log_std: Tensor) -> schedules.StdSchedule:
        self._first_log_std = self._first_log_std or log_std.tolist()
        return schedules.StdSchedule(self._recipe, self.action_space, log_std, self._first_log_std)

    def _actor_weights(self) -> Tensor:
        log_std = getattr(self._network, "log_std", None)
        return torch.cat([each.detach().flatten().cpu() for each in self._roles.actor if each is not log_std])

    def _notice_other_weights(self) -> None:
        """The Q net knows nothing of a policy from elsewhere, however it came, and would lead it astray."""
        known, self._known_weights = self._known_weights, (weights := self._actor_weights())
        if known is None or known.equal(weights):
            return
        if self._is_untrained:
            is_foreign = self._edits().is_trained
        else:
            is_foreign = known.shape != weights.shape or bool(
                (weights - known).norm() > self._recipe.foreign_distance * known.norm()
            )
        if is_foreign:
            self._is_untrained, self._missing_steps = False, self._recipe.trusted_steps
            self._plan_done = max(self._plan_done, self._recipe.foreign_progress)
            self.input_units.forget()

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
        """This saves as SB3 does, with the newest steps, so that a loaded model learns on at once.

        ``exclude=["replay_buffer"]`` leaves those out, and ``include=["replay_buffer"]`` saves them all.
        """
        exclude = set(exclude or ())
        include = set(include or ())
        replay = self.replay_buffer
        if replay.rows is not None and "replay_buffer" not in exclude:
            row_bytes = sum(array[:1].nbytes for array in replay.rows.arrays())
            n_rows = min(EVQRecipe.trusted_steps, _MOST_SAVED_BYTES // row_bytes)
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
        """This saves the whole replay. A path gets ``.pkl`` unless it ends in that."""
        replay_file.save(path, self.replay_buffer)

    def load_replay_buffer(self, path: SavePath, truncate_last_traj: bool = True) -> None:
        """This replaces the replay with a saved one, or with its newest ``buffer_size`` steps.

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
            self._take_up_fit()

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "_fit", "_owed_samples", "_missing_steps", "_known_weights"]

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "q_net", "feature_statistics", "input_units"], []
