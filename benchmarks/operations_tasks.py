"""Fifteen operations tasks in which outside noise drives the reward, as plain Gymnasium environments.

The first ten are textbook tasks, on which the defaults were tuned. No tuning has seen the last five.
A task's ``move`` serves one state, with ``m = Floats``, and whole arrays of them for the solver, with ``m = np``.
"""

import math

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import special, stats

#: The grid of a variable with a standard normal distribution.
NORMAL = (-3, 3, 13)


class Floats:
    """NumPy's functions for single numbers, on which NumPy's own are slow."""

    maximum = max
    minimum = min
    exp = math.exp
    log = math.log
    abs = abs

    @staticmethod
    def where(condition, first, second):
        return first if condition else second


class Task(gym.Env):
    """All noise is drawn at the reset, so that one seed gives the same luck whatever the actions are."""

    horizon: int
    start: tuple
    #: The number of choices, or each dimension's bounds.
    actions: int | tuple
    #: For each state variable, the solver's least value, greatest value and number of points.
    grid: tuple
    #: For each random number of a step, the map from a uniform one to it.
    noises = (special.ndtri,)
    #: The draws over which the solver averages.
    n_draws = 32
    #: If the horizon is only a time limit, so many sweeps of the solver reach the best steady policy.
    n_sweeps = 0

    def __init__(self):
        self.observation_space = spaces.Box(-np.inf, np.inf, (len(self.observe(self.start, 0)),))
        is_discrete = isinstance(self.actions, int)
        self.action_space = spaces.Discrete(self.actions) if is_discrete else spaces.Box(*np.float32(self.actions).T)

    @property
    def is_endless(self):
        return self.n_sweeps > 0

    def observe(self, state, time):
        return state if self.is_endless else (*state, self.horizon - time)

    def noise(self, uniforms):
        """It has a row for each of ``noises``, as ``uniforms`` has."""
        return np.stack([to_noise(row) for to_noise, row in zip(self.noises, uniforms, strict=True)])

    def move(self, m, state, action, noise, time):
        """The next state, the reward, and whether the episode ends early."""
        raise NotImplementedError

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.luck = self.noise(self.np_random.random((len(self.noises), self.horizon))).T.tolist()
        self.state = self.start
        self.time = 0
        return np.array(self.observe(self.state, 0), np.float32), {}

    def step(self, action):
        action = np.asarray(action).ravel().tolist()
        self.state, reward, has_ended = self.move(Floats, self.state, action, self.luck[self.time], self.time)
        self.time += 1
        is_last = self.time == self.horizon
        observation = np.array(self.observe(self.state, self.time), np.float32)
        terminated = bool(has_ended) or (is_last and not self.is_endless)
        return observation, float(reward), terminated, is_last and self.is_endless, {}


def uniform(numbers):
    return numbers


def exponential(numbers):
    return -np.log1p(-numbers)


def poisson(mean):
    return stats.poisson.cdf(np.arange(10 * mean), mean).searchsorted


def drifted(level, memory, shock):
    """The next value of an autoregressive series with a standard deviation of one."""
    return memory * level + (1 - memory**2) ** 0.5 * shock


class LostSales(Task):
    """Orders take three periods, and unmet demand is lost at a cost of 9 (Zipkin, 2008)."""

    horizon = 100
    start = (10, 5, 5)
    actions = 13
    grid = ((0, 30, 31), (0, 12, 13), (0, 12, 13))
    noises = (poisson(5),)
    n_draws = 64
    n_sweeps = 12

    def move(self, m, state, action, noise, time):
        stock, due_next, due_later = state
        left = m.maximum(stock - noise[0], 0)
        lost = m.maximum(noise[0] - stock, 0)
        return (left + due_next, due_later, action[0]), -left - 9 * lost, False


class CrissCross(Task):
    """One server chooses between two queues, of which the first feeds a second server (Dai and Gluzman, 2022)."""

    horizon = 200
    start = (0, 0, 0)
    actions = 2
    grid = ((0, 14, 15),) * 3
    noises = (np.cumsum(np.array([0.6, 0.6, 1, 2]) / 6.2).searchsorted,)
    n_draws = 31
    n_sweeps = 300

    def move(self, m, state, action, noise, time):
        first, fed, other = state
        event = noise[0]
        passed_on = (event == 3) * (action[0] == 0) * m.minimum(first, 1)
        after = (
            first + (event == 0) - passed_on,
            m.maximum(fed - (event == 2), 0) + passed_on,
            m.maximum(other + (event == 1) - (event == 4) * (action[0] == 1), 0),
        )
        return after, -first - fed - other, False


class Battery(Task):
    """A home battery under a daily cycle of prices and a random load, as in examples/battery.py."""

    horizon = 48
    start = (0, 0, 0)
    actions = ((-1, 1),)
    grid = ((0, 10, 17), NORMAL, (-3, 3, 9))
    noises = (special.ndtri, special.ndtri)

    def observe(self, state, time):
        phase = math.tau * time / 24
        return (*state, self.horizon - time, math.sin(phase), math.cos(phase))

    def move(self, m, state, action, noise, time):
        charge, price, load = state
        stored = m.minimum(m.maximum(2.5 * action[0], -charge), 10 - charge)
        bought = 3 * m.exp(load / 2) + m.maximum(stored / 0.95, stored * 0.95)
        bill = m.exp(0.3 * price - math.cos(math.tau * time / 24) / 2) * m.maximum(bought, bought / 2)
        return (charge + stored, drifted(price, 0.8, noise[0]), drifted(load, 0.95, noise[1])), -bill, False


class Hedging(Task):
    """Hedging a sold call under trading costs, with the reward of Kolm and Ritter (2019)."""

    horizon = 30
    start = (100, 0)
    actions = ((0, 1),)
    grid = ((75, 130, 56), (0, 1, 21))
    volatility = 0.015

    def call_price(self, m, spot, days):
        if days == 0:
            return m.maximum(spot - 100, 0)
        spread = self.volatility * days**0.5
        upper = m.log(spot / 100) / spread + spread / 2
        return spot * special.ndtr(upper) - 100 * special.ndtr(upper - spread)

    def move(self, m, state, action, noise, time):
        spot, held = state
        days = self.horizon - time
        later = spot * m.exp(self.volatility * noise[0] - self.volatility**2 / 2)
        call_rise = self.call_price(m, later, days - 1) - self.call_price(m, spot, days)
        gain = action[0] * (later - spot) - call_rise - 0.005 * spot * m.abs(action[0] - held)
        return (later, action[0]), gain - gain**2 / 2, False


class Pricing(Task):
    """Selling twelve items over a season, while what customers will pay drifts."""

    horizon = 60
    start = (12, 0)
    actions = ((0, 50),)
    grid = ((0, 12, 13), NORMAL)
    noises = (exponential, special.ndtri)
    n_draws = 256

    def move(self, m, state, action, noise, time):
        stock, mood = state
        sold = (stock >= 1) * (10 * m.exp(0.4 * mood) * noise[0] > action[0])
        return (stock - sold, drifted(mood, 0.9, noise[1])), sold * action[0], False


class Execution(Task):
    """Selling a position under price impact, with a signal of the price's drift."""

    horizon = 40
    start = (100, 0, 20)
    actions = ((0, 10),)
    grid = ((0, 100, 41), NORMAL, (10, 30, 2))
    noises = (special.ndtri, special.ndtri)

    def move(self, m, state, action, noise, time):
        held, signal, price = state
        sold = held if time == self.horizon - 1 else m.minimum(action[0], held)
        after = held - sold, drifted(signal, 0.8, noise[1]), price + 0.02 * signal + 0.15 * noise[0]
        return after, sold * (price - 0.02 * sold), False


class AmericanPut(Task):
    """When to exercise the put of Longstaff and Schwartz (2001), with a strike of 40 and 50 dates."""

    horizon = 50
    start = (36,)
    actions = 2
    grid = ((15, 80, 400),)
    n_draws = 64

    def move(self, m, state, action, noise, time):
        (spot,) = state
        exercises = (action[0] == 1) & (spot < 40)
        later = spot * m.exp(0.04 / self.horizon + 0.2 * noise[0] / self.horizon**0.5)
        at_expiry = (time == self.horizon - 1) * math.exp(-0.06) * m.maximum(40 - later, 0)
        reward = m.where(exercises, math.exp(-0.06 * time / self.horizon) * (40 - spot), at_expiry)
        return (later,), reward, exercises


class Knapsack(Task):
    """Items come one by one, and each is taken or left for good."""

    horizon = 50
    start = (60, 10, 5)
    actions = 2
    grid = ((0, 60, 31), (0, 60, 21), (1, 10, 10))
    noises = (special.ndtri, uniform)

    def move(self, m, state, action, noise, time):
        room, value, weight = state
        taken = (action[0] == 1) * (weight <= room)
        return (room - taken * weight, 10 * m.exp(0.7 * noise[0]), 1 + 9 * noise[1]), taken * value, False


class Routing(Task):
    """Heavy-tailed jobs go to a fast or a slow server, as in Mao and others (2019)."""

    horizon = 100
    start = (0, 0, 1)
    actions = 2
    grid = ((0, 20, 21), (0, 24, 17), (0.5, 8, 11))
    noises = (exponential, exponential)
    n_sweeps = 40

    def move(self, m, state, action, noise, time):
        fast, slow, size = state
        fast = fast + (action[0] == 0) * size
        slow = slow + (action[0] == 1) * 2 * size
        after = m.maximum(fast - noise[0], 0), m.maximum(slow - noise[0], 0), m.minimum(m.exp(noise[1] / 2) / 2, 8)
        return after, -m.where(action[0] == 0, fast, slow), False


class TwoEchelon(Task):
    """A warehouse feeds a shop, whose unmet demand waits (Clark and Scarf, 1960)."""

    horizon = 60
    start = (6, 5, 6)
    actions = ((0, 12), (0, 12))
    grid = ((-6, 18, 17), (0, 12, 9), (0, 16, 9))
    n_draws = 8
    n_sweeps = 12

    def move(self, m, state, action, noise, time):
        shop, on_the_way, warehouse = state
        shipped = m.minimum(action[0], warehouse)
        left = shop - m.maximum(5 + 2 * noise[0], 0)
        cost = m.maximum(left, -8 * left) + 0.3 * (warehouse - shipped)
        return (left + on_the_way, shipped, warehouse - shipped + action[1]), -cost, False


class Perishables(Task):
    """Goods come overnight and keep for two days. The oldest sell first. Orders may be ten times the demand."""

    horizon = 60
    start = (0, 20)
    actions = ((0, 200),)
    grid = ((0, 60, 31), (0, 60, 31))
    n_sweeps = 15

    def move(self, m, state, action, noise, time):
        old, fresh = state
        demand = 18 * m.exp(0.45 * noise[0])
        wasted = m.maximum(old - demand, 0)
        kept = m.maximum(fresh - m.maximum(demand - old, 0), 0)
        return (kept, action[0]), 2 * m.minimum(demand, old + fresh) - action[0] - wasted / 2, False


class Maintenance(Task):
    """A machine wears at random and may break. It runs on, is serviced, or is replaced at a drifting price."""

    horizon = 100
    start = (0, 0)
    actions = 3
    grid = ((0, 160, 41), NORMAL)
    noises = (exponential, uniform, special.ndtri)
    n_draws = 256
    n_sweeps = 80

    def move(self, m, state, action, noise, time):
        wear, market = state
        spare = 300 * m.exp(0.4 * market)
        wear = m.where(action[0] == 2, 0, m.where(action[0] == 1, 0.6 * wear, wear))
        breaks = noise[1] < (wear / 200) ** 3
        cost = wear / 2 + 90 * (action[0] == 1) + spare * (action[0] == 2) + breaks * (600 + spare)
        return (m.where(breaks, 0, wear + 6 * noise[0]), drifted(market, 0.85, noise[2])), -cost, False


class Reservoir(Task):
    """A year of hydropower, with floods in spring and dear weeks in winter. Turbines lose yield at a high flow."""

    horizon = 52
    start = (1000, 0, 0)
    actions = ((0, 400),)
    grid = ((0, 2000, 21), (-3, 3, 7), NORMAL)
    noises = (special.ndtri, special.ndtri)

    def move(self, m, state, action, noise, time):
        level, wetness, market = state
        season = math.tau * time / self.horizon
        released = m.minimum(action[0], level)
        inflow = 100 * m.exp(0.4 * wetness + 0.7 * math.sin(season))
        price = 40 * m.exp(0.3 * market + 0.3 * math.cos(season))
        after = (
            m.minimum(level - released + inflow, 2000),
            drifted(wetness, 0.7, noise[0]),
            drifted(market, 0.7, noise[1]),
        )
        return after, price * released * (1 - released / 1600), False


class Bidding(Task):
    """A budget is spent in second-price auctions, each for a viewer of known worth."""

    horizon = 80
    start = (60, 0)
    actions = ((0, 20),)
    grid = ((0, 60, 41), NORMAL)
    noises = (special.ndtri, special.ndtri)
    n_draws = 128

    def move(self, m, state, action, noise, time):
        budget, worth = state
        price = 3 * m.exp(0.3 * worth + 0.6 * noise[0])
        wins = m.minimum(action[0], budget) > price
        return (budget - wins * price, noise[1]), wins * m.exp(0.8 * worth), False


class Autoscaling(Task):
    """Servers are rented for a backlog of requests whose rate drifts. Starting one costs extra."""

    horizon = 120
    start = (0, 3, 0)
    actions = 9
    grid = ((0, 600, 25), (0, 8, 9), NORMAL)
    noises = (special.ndtri, special.ndtri)
    n_sweeps = 40

    def move(self, m, state, action, noise, time):
        backlog, servers, rate = state
        arrivals = 150 * m.exp(0.35 * rate + 0.25 * noise[0])
        backlog = m.maximum(backlog + arrivals - 50 * action[0], 0)
        cost = action[0] + 1.5 * m.maximum(action[0] - servers, 0) + backlog / 40
        return (backlog, action[0], drifted(rate, 0.9, noise[1])), -cost, False


TUNED = {
    "lost-sales": LostSales,
    "criss-cross": CrissCross,
    "battery": Battery,
    "hedging": Hedging,
    "pricing": Pricing,
    "execution": Execution,
    "american-put": AmericanPut,
    "knapsack": Knapsack,
    "routing": Routing,
    "two-echelon": TwoEchelon,
}
UNSEEN = {
    "perishables": Perishables,
    "maintenance": Maintenance,
    "reservoir": Reservoir,
    "bidding": Bidding,
    "autoscaling": Autoscaling,
}
TASKS = TUNED | UNSEEN
