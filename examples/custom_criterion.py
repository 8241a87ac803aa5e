"""Fit the baseline to a blend of the gradient's variance and least squares."""

from sb3_ev import EVPG, evv, gradient_variance


def blend(estimate):
    return evv(estimate) + 0.1 * estimate.advantages.square().mean()


# Without centring, all of the reduction is the fitted baseline's.
model = EVPG("MlpPolicy", "CartPole-v1", criterion=blend, center_returns=False, seed=0).learn(20_000)
print(f"Reduction ratio: {gradient_variance(model, 'CartPole-v1', seed=0).ratio:.4f}")
