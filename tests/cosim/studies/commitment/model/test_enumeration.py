"""Tiny days against every commitment, each dispatched by an LP in the paper's printed form."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from cosim.optim.dc_network import Line, Network
from cosim.optim.solver import SolverTable
from cosim.optim.unit_commitment.inputs import TimeIndex
from cosim.optim.unit_commitment.system import Penalties, Reserves, Storage, System, Unit
from cosim.studies.commitment.model import day_ahead
from cosim.studies.commitment.model.benders import decompose
from cosim.studies.commitment.model.day_ahead import plan_day
from cosim.studies.commitment.model.milp import Search

SEEDS = range(3)
EXACT = SolverTable(gap=0.0)


class Program:
    """Terms are {variable's name: coefficient}. Variables are 0 or more unless named free."""

    def __init__(self):
        self.cost, self.rows = {}, []

    def at_most(self, terms, limit):
        if limit < math.inf:
            self.rows.append((terms, limit))

    def equal(self, terms, value):
        self.at_most(terms, value)
        self.at_most({name: -factor for name, factor in terms.items()}, -value)

    def solve(self):
        names = {name: n for n, name in enumerate({k: 0 for row, _ in self.rows for k in row})}
        matrix = np.zeros((len(self.rows), len(names)))
        for row, (terms, _) in zip(matrix, self.rows, strict=True):
            row[[names[name] for name in terms]] = list(terms.values())
        bounds = [(None if name[0] == "flow" else 0, None) for name in names]
        cost = [self.cost.get(name, 0) for name in names]
        found = linprog(cost, matrix, [limit for _, limit in self.rows], bounds=bounds)
        if found.status == 2:
            return math.inf, {}
        return found.fun, dict(zip(names, found.x, strict=True))


def switching_cost(unit, pattern, hours):
    """Infinite if the pattern breaks a minimum time."""
    was, held, cost = unit.initially_on, unit.initial_h, 0.0
    for on in pattern:
        if on != was:
            if held < (unit.min_up_h if was else unit.min_down_h):
                return math.inf
            costs = [unit.start_costs[0][1], *(c for lag, c in unit.start_costs if lag <= held)]
            was, held, cost = on, 0, cost + (costs[-1] if on else unit.stop_cost)
        held += hours
    return cost


def add_unit(lp, system, g, pattern):
    unit, h, strict = system.units[g], system.period_h, system.strict_ramps
    for t, on in enumerate(pattern):
        p, up, down, spin, idle, fuel = ((k, g, t) for k in ("p", "up", "dn", "sp", "ns", "fuel"))
        lp.at_most({p: 1, up: 1, spin: 1}, unit.max_mw * on)
        lp.at_most({p: -1, down: 1}, -unit.min_mw * on)
        for name, most in ((up, unit.regulation_mw), (down, unit.regulation_mw)):
            lp.at_most({name: 1}, most)
        lp.at_most({spin: 1}, unit.spinning_mw)
        lp.at_most({idle: 1}, unit.non_spinning_mw * (1 - on))
        lp.at_most({p: 1, spin: 1, ("Q", t): -1}, 0 if system.reserves.largest_unit else math.inf)
        lp.cost[fuel] = h
        for (p0, c0), (p1, c1) in itertools.pairwise(unit.curve):
            slope = (c1 - c0) / (p1 - p0)
            lp.at_most({p: slope, fuel: -1}, (slope * p0 - c0) * on)
        was, before = pattern[t - 1] if t else unit.initially_on, ("p", g, t - 1)
        if t == 0:
            lp.equal({before: 1}, unit.initial_mw)
        rise, fall = unit.ramp_up_mw_per_h * h, unit.ramp_down_mw_per_h * h
        if strict:  # pglib-uc limits the change in output above the minimum
            lp.at_most({p: 1, spin: 1, before: -1}, rise + unit.min_mw * (on - was))
            lp.at_most({before: 1, p: -1}, fall + unit.min_mw * (was - on))
            lp.at_most({p: 1, spin: 1}, unit.start_mw if on > was else math.inf)
            lp.at_most({before: 1, ("sp", g, t - 1): 1}, unit.stop_mw if on < was else math.inf)
        else:
            lp.at_most({p: 1, before: -1}, rise * was + unit.start_mw * (on > was))
            lp.at_most({before: 1, p: -1}, fall * on + unit.stop_mw * (on < was))


def add_battery(lp, b, periods, h):
    into, out = b.charge_efficiency, b.discharge_efficiency
    lp.equal({("E", -1): 1}, b.initial_mwh)
    lp.equal({("E", periods - 1): 1}, b.initial_mwh)
    for t in range(periods):
        up, down, spin = ((k, "b", t) for k in ("up", "dn", "sp"))
        c, d, e = ("in", t), ("out", t), ("E", t)
        lp.at_most({spin: 1, up: 1, d: 1, c: -1}, b.power_mw)
        lp.at_most({spin: 0.5, up: 0.5, e: -out}, -out * b.min_mwh)
        lp.at_most({down: 1, c: 1, d: -1}, b.power_mw)
        lp.at_most({down: 0.5, e: 1 / into}, b.max_mwh / into)
        flows = {c: -into * h, d: h / out, down: -0.1 * into * h, up: 0.1 * h / out}
        lp.equal({e: 1, ("E", t - 1): -((1 - b.self_discharge_per_h) ** h)} | flows, 0)
        lp.at_most({c: 1}, b.power_mw)
        lp.at_most({d: 1}, b.power_mw)


def add_balance(lp, system, day, s, t):
    """Wind is at bus 1, and the load and the battery at bus 2."""
    load, h, everyone = day.load_mw[1, t], system.period_h, range(len(system.units))
    at = {bus: {("p", g, t): 1 for g in everyone if system.units[g].bus == bus} for bus in (1, 2)}
    battery = {("out", t): 1, ("in", t): -1} if system.storage else {}
    lp.equal(at[1] | {("wind", t): 1, ("flow", t): -1, ("dump1", t): -1}, 0)
    lp.equal(at[2] | battery | {("flow", t): 1, ("shed", t): 1, ("dump2", t): -1}, load)
    lp.at_most({("wind", t): 1}, day.available_mw[0, s, t])
    lp.at_most({("shed", t): 1}, load)
    for sign in (1, -1):
        lp.at_most({("flow", t): sign}, system.network.lines[0].limit_mw)
    holders = [*everyone, "b"] if system.storage else everyone
    up, down, spin = ({(k, g, t): -1 for g in holders} for k in ("up", "dn", "sp"))
    lp.at_most(up | {("s1", t): -1}, -system.reserves.regulation_share * load)
    lp.at_most(down | {("s2", t): -1}, -system.reserves.regulation_share * load)
    lp.at_most(spin | {("s3", t): -1, ("Q", t): 0.5}, 0)
    lp.at_most(spin | {("s3", t): -1}, -day.spinning_mw[t])
    lp.at_most(spin | {("ns", g, t): -1 for g in everyone} | {("s4", t): -1, ("Q", t): 1}, 0)
    lp.cost |= {(k, t): h * system.penalties.load_per_mwh for k in ("shed", "dump1", "dump2")}
    lp.cost |= {(f"s{k}", t): h * system.penalties.reserve_per_mwh for k in (1, 2, 3, 4)}


def dispatch_cost(system, day, s, patterns, shut=()):
    lp = Program()
    for g, pattern in enumerate(patterns):
        add_unit(lp, system, g, pattern)
    if system.storage:
        add_battery(lp, system.storage, day.periods, system.period_h)
    for t in range(day.periods):
        add_balance(lp, system, day, s, t)
    for name in shut:
        lp.at_most({name: 1}, 0)
    cost, x = lp.solve()
    for t in range(day.periods):
        if min(x.get(("in", t), 0), x.get(("out", t), 0)) > 1e-7:
            ways = (("in", t), ("out", t))
            return min(dispatch_cost(system, day, s, patterns, (*shut, way)) for way in ways)
    return cost


def enumerated(system, day, buckets):
    everything = list(itertools.product([0, 1], repeat=day.periods))
    allowed = [
        {p: c for p in everything if (c := switching_cost(unit, p, system.period_h)) < math.inf}
        for unit in system.units
    ]
    slow = [g for g, unit in enumerate(system.units) if not unit.fast]
    best = [{} for _ in buckets]  # for each scenario, by the slow units' patterns
    for s, patterns in itertools.product(range(len(buckets)), itertools.product(*allowed)):
        cost = sum(a[p] for a, p in zip(allowed, patterns, strict=True))
        key = tuple(patterns[g] for g in slow)
        cost += dispatch_cost(system, day, s, patterns)
        best[s][key] = min(best[s].get(key, math.inf), cost)
    together = buckets[0] == buckets[-1]
    return min(
        sum(p * costs[key] for p, costs, key in zip(day.probability, best, keys, strict=True))
        for keys in itertools.product(*best)
        if (np.array(keys[0]) == keys[-1])[:, together].all()
    )


def random_unit(rng, name, fast):
    least, span = rng.uniform(5, 25), rng.uniform(20, 60)
    mw = least + span * np.array([0, 0.5, 1])
    cost = rng.uniform(100, 700) + np.cumsum([0, *np.sort(rng.uniform(10, 50, 2)) * span / 2])
    on, ramp, start = bool(rng.integers(2)), rng.uniform(0.3, 1.5) * span, rng.uniform(20, 400)
    up_h, down_h = (1.0, 1.0) if fast else rng.integers(1, 4, 2).tolist()
    return Unit(
        *(name, 2 if fast else 1, tuple(zip(mw, cost * (1 + fast), strict=True))),
        *(((1.0, start), (2.0, 2 * start), (4.0, 3 * start)), rng.uniform(0, 50), up_h, down_h),
        *(ramp, ramp * rng.uniform(0.6, 1.2), *(least + span * rng.uniform(0, 1.2, 2))),
        *(ramp / 6, ramp / 2, 20.0 * fast, False, fast),
        *(on, float(rng.integers(1, 4)), on * (least + span * rng.uniform())),
    )


def random_system(rng, units):
    network = Network([1, 2], [Line(1, 2, 0.1, rng.uniform(50, 100))])
    battery = Storage(2, 15, 4, 30, 15, 0.9, 0.85, 0.01)
    return System(tuple(units), network, (1,), battery, Reserves(0.04, True), Penalties(300, 40))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_stochastic_day(seed, outlook, monkeypatch):
    rng = np.random.default_rng(seed)
    units = [random_unit(rng, "slow", False), random_unit(rng, "fast", True)]
    if seed % 2:  # identical units, which the decomposition merges
        units = [replace(units[0], name=name) for name in "ab"]
    system = replace(random_system(rng, units), period_h=0.5 if seed % 4 == 2 else 1.0)
    system = replace(system, reserves=Reserves(0.04, largest_unit=seed % 4 != 1))
    load, wind = [[0, 0, 0], rng.uniform(30, 110, 3)], rng.uniform(0, 70, (2, 3))
    day, buckets = outlook(load, wind, (0.3, 0.7)), np.array([[0, 0, 0], [0, 0, 1]])
    best = enumerated(system, day, buckets)

    def decomposed(search):
        decompose(search)
        between.extend([search.bound, search.cost])

    between = []
    monkeypatch.setattr(day_ahead, "decompose", decomposed)
    for small in (math.inf, 0):
        monkeypatch.setattr(day_ahead, "SMALL", small)
        outcome = plan_day(system, day, buckets, EXACT).outcome
        assert (outcome.status, outcome.objective) == ("optimal", pytest.approx(best, rel=1e-6))
    assert 0.5 * best < between[0] <= best * (1 + 1e-7) <= between[1] * (1 + 2e-7)


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_decomposition_alone_sees_start_up_and_shut_down_limits(seed, strict, outlook):
    """Nothing else ties the periods here, so its bound must reach the optimum."""
    rng = np.random.default_rng(200 + seed)
    limits = {"start_mw": 30, "stop_mw": 40, "min_up_h": 2, "initial_mw": 0}
    limits |= {"ramp_up_mw_per_h": 100, "ramp_down_mw_per_h": 100}  # more than the span
    units = [
        Unit(name, 2, ((20, no_load), (70, no_load + 50 * per_mwh)), **limits)
        for name, no_load, per_mwh in (("a", 900, 10), ("b", 1500, 20))
    ]
    system = replace(random_system(rng, units), storage=None, reserves=Reserves())
    system = replace(system, strict_ramps=strict)
    load, wind = [[0] * 4, [30, 110, 120, 25]], rng.uniform(0, 40, (2, 4))
    day = outlook(load, wind, (0.4, 0.6), spinning=5.0)
    buckets = np.array([[0, 0, 0, 0], [0, 1, 0, 1]])
    search = Search(system, day, TimeIndex(day.probability, buckets), EXACT, lambda done: None)
    decompose(search)
    best = enumerated(system, day, buckets)
    assert (search.bound, search.cost) == pytest.approx((best, best), rel=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_day_under_pglibs_rules(seed, outlook):
    rng = np.random.default_rng(100 + seed)
    system = random_system(rng, [random_unit(rng, "a", False), random_unit(rng, "b", True)])
    system = replace(system, storage=None, reserves=Reserves(), strict_ramps=True)
    load = [[0] * 4, rng.uniform(0, 100, 4)]
    day, buckets = outlook(load, rng.uniform(0, 40, (1, 4)), spinning=8.0), np.zeros((1, 4), int)
    plan = plan_day(system, day, buckets, EXACT)
    assert plan.outcome.objective == pytest.approx(enumerated(system, day, buckets), rel=1e-6)


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize("up_h", [2, 3, 4])
def test_a_slow_ramp_between_a_start_and_a_stop(up_h, strict, outlook):
    """The load makes the unit run for just its minimum time, as high as it can."""
    rng = np.random.default_rng(0)
    ramps = {"ramp_up_mw_per_h": 12, "ramp_down_mw_per_h": 9, "start_mw": 24, "stop_mw": 33}
    unit = Unit("a", 2, ((20, 400), (30, 600), (80, 2600)), min_up_h=up_h, initial_mw=0, **ramps)
    system = replace(random_system(rng, [unit]), storage=None, reserves=Reserves())
    system = replace(system, strict_ramps=strict)
    load = [0, *[90] * up_h, 0]
    day = outlook([[0] * len(load), load], [[0] * len(load)], spinning=3.0)
    buckets = np.zeros((1, len(load)), int)
    plan = plan_day(system, day, buckets, EXACT)
    assert plan.dispatch.on.sum() == up_h
    assert plan.outcome.objective == pytest.approx(enumerated(system, day, buckets), rel=1e-6)
