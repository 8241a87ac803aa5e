"""REINFORCE is the policy gradient with no learned baseline."""

from sb3_ev.algorithms.evpg.description import REINFORCE_DESCRIPTION
from sb3_ev.algorithms.evpg.episodic import EpisodicAlgorithm


class Reinforce(EpisodicAlgorithm):
    """This is REINFORCE over whole episodes (Williams, 1992).

    With ``center_returns=True`` and no setting of an optimizer, it is ``EVPG()`` without the net.

    :param policy: ``"MlpPolicy"``, ``"CnnPolicy"``, ``"MultiInputPolicy"``, the name of a maskable or
        LSTM variant, or a policy class
    :param env: an environment, a VecEnv or a Gymnasium id
    :param learning_rate: a number, or a function of the progress remaining (1 to 0). Giving one chooses the
        optimizer's step, where None is 0.006.
    :param n_episodes: K, the whole episodes per update, for any number of environments. None chooses K
        before each batch, from the lengths of earlier episodes.
    :param group_size: how many episodes start from the same seed, and serve as each other's baseline. None is 1
        with an optimizer. With the natural step it is 4 while the measured variance says that this pays.
    :param step: ``"optimizer"``, the policy's own, or ``"natural"``, a natural-gradient step with no learning rate.
        None is the natural step, unless the returns are uncentred or a setting of an optimizer is given.
    :param target_kl: a number or a schedule. It shortens an optimizer's step that would go further. With
        ``step="natural"`` it is each step's size, and None lets it fall as the model learns.
    :param gamma: the discount factor
    :param ent_coef: a number or a schedule: the weight of the entropy bonus, which is summed like the gradient's terms.
        None is 0.01 with an optimizer, and leaves exploring to the recipe with the natural step.
    :param ent_term: what ``ent_coef`` multiplies: the policy's ``"entropy"``, or ``"sampled"`` for the paper's
        term, -p log p of the action that was played, with no weight gamma^t
    :param discount_steps: weight step t by gamma^t, as the exact gradient of the discounted return does. None does
        so with an optimizer, and not with the natural step.
    :param center_returns: subtract the other episodes' mean return at each step, and make learning
        independent of the rewards' scale
    :param max_grad_norm: clip the policy gradient to this norm
    :param n_epochs: passes over each batch, where None is one. Those after the first use PPO's clipped objective
    :param clip_range: PPO's clipping, as a number or a function of the progress remaining
    :param decay_every: multiply the learning rates by ``decay_rate`` after every so many updates
    :param decay_rate: see ``decay_every``
    :param max_updates: end each call to ``learn`` after this many updates, if its steps last that long
    :param episode_step_limit: a longer episode is an error
    :param recipe: changes single constants of the recipe, or turns a part off
    :param stats_window_size: the episodes that ``rollout/`` metrics average over
    :param tensorboard_log: the folder for TensorBoard's logs
    :param policy_kwargs: arguments for the policy
    :param verbose: 0 prints nothing, 1 prints logs
    :param seed: the seed of every random generator
    :param device: where the networks run
    """

    _algorithm = "Reinforce"
    _description = REINFORCE_DESCRIPTION
