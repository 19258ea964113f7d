"""This module solves the day-ahead commitment by Benders decomposition, by bucket and period.

Li et al. give the MILP. This way of solving it is not theirs. With u the slow units' commitment
and Q(u) the cost of one period of one scenario, the MILP is

    minimise   starts and stops of u + sum over scenarios and periods of probability x Q(u)

1. `Subproblems` gives a convex lower estimate of each Q, and its slopes, at a trial u.
2. `Master` minimises over u with those tangents, the cuts, in place of Q. That is a lower bound.
3. Each integer u is dispatched in the full model, scenario by scenario. That is an upper bound.

Q also depends on d, the share of a unit's span that is unavailable in its first and last period
on. Without it, the master would underestimate the cost of starts and stops.

Identical units are clustered in steps 1 and 2, which frees the master of their symmetry. Since
step 1 is a relaxation, a small gap may remain, which only `milp.solve_directly` can close.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from cosim.core.arrays import Floats
from cosim.optim.backends import flattened
from cosim.optim.solver import SolverTable, solve
from cosim.optim.unit_commitment import thermal
from cosim.optim.unit_commitment.inputs import (
    Constraints,
    Expression,
    Inputs,
    TimeIndex,
    bounded,
    periods_in,
    scaled,
    timeless_unit,
    unit_limits,
    with_commitment,
)
from cosim.optim.unit_commitment.schedule import Dispatch
from cosim.optim.unit_commitment.system import Ints, System
from cosim.optim.unit_commitment.thermal import Integrality
from cosim.studies.commitment.model.formulation import Dispatcher, Model
from cosim.studies.commitment.model.milp import WHAT, Search

PRICINGS = 4  # the most sets of Lagrange multipliers under which the integer master is solved
FIRST_ROUNDS = 6  # cuts on the relaxed master, under the first multipliers
RELAXED_ROUNDS = 8  # the same, under the second
INTEGER_ROUNDS = 8  # the most solves of the integer master under one set
FINEST_GAP = 1e-4  # the least gap to which the master is solved
# A unit that is off has many valid slopes. A step toward the interior picks the tightest.
INWARD = 0.005


class Derating:
    """Gives d, the share of a slow unit's span that its start-up and shut-down limits take away.

        p(t) <= span (u(t) - d(t)),   d(t) = (1 - start / span) v(t) + (1 - stop / span) w(t+1)

    This is the second row of `thermal.capacity`, which defines the symbols. With strict ramps, the
    left side is p + r+ + rS. A unit that may run for a single period has only the term in v.
    `units` are the slow units with such a limit, counted among the slow ones.
    """

    def __init__(self, system: System) -> None:
        limits, slow = unit_limits(system), system.fleet.slow
        stays_on = periods_in(system.fleet.min_up_h, system.period_h) >= 2
        at_start = (limits.span - limits.start)[slow]
        at_stop = ((limits.span - limits.stop) * stays_on)[slow]
        self.units = np.flatnonzero((at_start + at_stop > 0) & (limits.span[slow] > 0))
        self.span_mw = limits.span[slow][self.units]
        self._at_start = np.diag(at_start)[self.units] / self.span_mw[:, None]
        self._at_stop = np.diag(at_stop)[self.units] / self.span_mw[:, None]

    def of(self, start: Expression, next_stop: Expression) -> Expression:
        """Returns d by unit and column, from every slow unit's v(t) and w(t+1)."""
        return self._at_start @ start + self._at_stop @ next_stop


class Master:
    """Commits the slow units, with cuts in place of every scenario's dispatch.

        minimise   starts and stops + total,   subject to Eqs. 7-10 and, for each set of cuts,
        total >= sum over nodes of theta
        theta >= sum over the node's scenarios of probability (Q(z') + slopes . (z - z'))

    The point z stacks the rows of u and d, and z' is each point at which the set was cut. A node is
    one period of the scenarios that share z there. The size of the problem thus does not grow with
    the number of scenarios.
    """

    def __init__(self, search: Search, system: System) -> None:
        self._search, index = search, search.index
        self._system = replace(system, units=tuple(u for u in system.units if not u.fast))
        self.inputs = search.inputs(self._system)
        self._derating = Derating(system)
        nodes = index.buckets * index.periods + np.arange(index.periods)
        if self._derating.units.size:  # d also depends on the buckets before and after
            around = np.pad(nodes, ((0, 0), (1, 1)), mode="edge")
            keys = (nodes, around[:, :-2], around[:, 2:])
            nodes = np.ravel_multi_index(keys, [nodes.max() + 1] * len(keys))
        nodes = nodes.ravel()
        distinct, self._columns = np.unique(nodes, return_index=True)
        self._weights = np.equal.outer(nodes, distinct) * index.weight[:, None]
        # Cuts made at different multipliers bound different things: only their totals compare.
        # A cut is (node, 1 + row of z): its level, then its slopes, scaled to keep the rows near 1.
        self._cut_sets: list[list[Floats]] = []
        self._scale = 0.0
        self._built: dict[str, tuple[Expression, Expression, Constraints]] = {}

    def new_cut_set(self, keep: bool) -> None:
        """Begins the cuts of new multipliers. The earlier sets are dropped unless `keep`."""
        if not keep:
            self._cut_sets = []
        self._cut_sets.append([])

    def point_at(self, on: Floats) -> Floats:
        """Returns z for a commitment, which may be fractional, with no needless start or stop."""
        derating, periods = self._derating, self._search.index.periods
        change = np.diff(on.reshape(len(on), -1, periods), prepend=0).reshape(on.shape)
        change -= self.inputs.on_before
        # Zero each scenario's first period, which the roll would carry into the scenario before.
        next_change = np.roll(change * (np.arange(on.shape[1]) % periods > 0), -1, axis=1)
        derated = derating.of(np.maximum(change, 0), np.maximum(-next_change, 0))
        return np.vstack([on, np.minimum(derated, on[derating.units])])

    def cut(self, point: Floats, cost: Floats, slopes: Floats) -> None:
        """Adds a cut for every node, from each column's `cost` and `slopes` at `point`."""
        cut = np.vstack([cost - (slopes * point).sum(axis=0), slopes]) @ self._weights
        self._scale = self._scale or max(float(np.median(abs(cut[1:]))), 1.0)
        self._cut_sets[-1].append(cut.T / self._scale)

    def solve(self, integrality: Integrality, gap: float) -> tuple[Floats, float]:
        """Returns a commitment, and its second stage's cost by the newest set of cuts."""
        z, cost, constraints = self._first_stage(integrality)
        nodes, total = len(self._columns), cp.Variable()
        point = cp.vec(cp.vstack([np.ones((1, nodes)), z[:, self._columns]]), "F")
        # Constants, not parameters: cvxpy needs gigabytes to compile this many of those.
        for cut_set in self._cut_sets:
            blocks = [sparse.coo_array(block) for block in np.swapaxes(cut_set, 0, 1)]
            rows = sparse.block_diag(blocks)  # by node, then by cut
            theta, cut_values = cp.Variable(nodes), cp.Constant(rows) @ point
            each = theta[np.arange(nodes).repeat(len(cut_set))]
            constraints = [*constraints, each >= cut_values, total >= cp.sum(theta)]
        problem = cp.Problem(cp.Minimize(cost + self._scale * total), constraints)
        outcome = solve(problem, self._search.next_solve(gap), WHAT, accept_unfinished=True)
        self._search.raise_bound(outcome)
        estimate = self._scale * cut_values.value.reshape(nodes, -1).max(axis=1).sum()
        on = z.value[: len(self._system.units)]
        return np.clip(on, 0, self.inputs.ceiling), float(estimate)

    def _first_stage(self, integrality: Integrality) -> tuple[Expression, Expression, Constraints]:
        """Returns z, the cost of the starts and stops, and Eqs. 7-10. Each is built once."""
        if integrality not in self._built:
            system, index = self._system, self._search.index
            x = thermal.status(system, index, integrality)
            cost, constraints = thermal.switching_cost(system, index, self.inputs, x)
            constraints += thermal.logic(index, self.inputs, x)
            constraints += thermal.minimum_times(system, index, x)
            z = x.on
            if self._derating.units.size:
                z = cp.vstack([z, self._derating.of(x.start, index.lagged(x.stop, -1))])
            self._built[integrality] = z, index.weight @ cost, flattened(constraints)
        return self._built[integrality]


class Subproblems:
    """Estimates the second stage's cost from below, one period at a time.

    The state y, which is the stored energy and the fast units' status, ties a period to the one
    before. Lagrangian relaxation cuts that tie: each period picks its own starting state.

        Q(z, t) = min   cost(t) + price(t) . y_taken(t) - price(t+1) . y_left(t)

    At any prices, the sum of these can only be below the true cost. Dropping integrality and the
    ramp limits lowers it further. Start-up and shut-down limits are kept, through d. All the
    periods are solved as one linear program.

    In each method, `point` is the master's z by row and column, and may be fractional.
    """

    def __init__(self, search: Search, system: System) -> None:
        self._search, self._system = search, system
        self._later = np.flatnonzero(np.arange(search.index.size) % search.index.periods)
        self._build()
        self._prices = np.zeros(self._price_in.shape)

    def reprice(self, point: Floats) -> None:
        """Sets the prices to the duals of y_taken(t) = y_left(t-1), which are best at `point`."""
        self._solve(point, linked=True)
        self._prices = np.zeros(self._price_in.shape)
        self._prices[:, self._later] = self._link.dual_value

    def cost(self, point: Floats) -> tuple[Floats, Floats]:
        """Returns each column's Q, which is convex in that column of `point`, and its slopes."""
        self._solve(point, linked=False)
        return self._priced.value, -self._fixed.dual_value

    def _solve(self, point: Floats, linked: bool) -> None:
        """Solves with the periods tied if `linked`, adding line limits until none is broken."""
        while True:
            self._point.value, self._price_in.value = point, self._prices
            self._price_out.value = np.roll(self._prices, -1, axis=1)
            problem = self._linked if linked else self._separate
            solve(problem, self._search.next_solve(), WHAT)
            overloaded = self._model.overloaded()
            if not overloaded:
                return
            self._search.lines += overloaded
            self._build()

    def _build(self) -> None:
        """Builds both problems: with the periods tied, and with prices in place of the ties."""
        system, index = self._system, self._search.index
        inputs = self._search.inputs(system)
        slow, fast = np.flatnonzero(system.fleet.slow), np.flatnonzero(system.fleet.fast)

        # Each period gets its own copies of u(t-1) and E(t-1). A day's first ones are known.
        first = np.arange(index.size) % index.periods == 0
        known, count = inputs.on_before, system.fleet.count[:, None]
        on_before = bounded(known.shape, np.where(first, known, count), known)
        low = high = start = inputs.final_mwh
        if system.storage:
            low, high = system.storage.min_mwh, system.storage.max_mwh
        before = bounded(index.size, np.where(first, start, high), np.where(first, start, low))
        inputs = replace(inputs, on_before=on_before, stored_before_mwh=before, final_mwh=None)
        # Bounds that repeat the fixed commitment would take a share of its duals.
        inputs.floor[slow], inputs.ceiling[slow] = -1, count[slow] + 1

        # Every column becomes a scenario of one period, so that no row spans two of them.
        alone = TimeIndex(np.ones(index.size), np.zeros((index.size, 1), np.intp))
        timeless = replace(system, units=tuple(map(timeless_unit, system.units)))
        model = self._model = Model(timeless, alone, inputs, "none", self._search.lines)
        z, constraints = model.status.on[slow], list(model.problem.constraints)
        derating, p = Derating(system), model.generation
        if derating.units.size:
            rows, limited = slow[derating.units], p.above
            if system.strict_ramps:
                limited = p.above + p.up + p.spinning
            derated = cp.Variable((len(rows), index.size))
            available = model.status.on[rows] - derated
            constraints.append(limited[rows] <= scaled(derating.span_mw, available))
            z = cp.vstack([z, derated])
        self._point = cp.Parameter(z.shape)
        self._fixed = z == self._point
        constraints.append(self._fixed)
        if system.storage:
            constraints.append(model.store.stored[np.roll(first, -1)] == start)

        # A period pays for the state that it takes, and earns for the one that it leaves.
        taken = cp.vstack([before, *(on_before[row] for row in fast)])
        left = cp.vstack([model.store.stored, *(model.status.on[row] for row in fast)])
        self._link = taken[:, self._later] - left[:, self._later - 1] == 0
        self._price_in, self._price_out = cp.Parameter(taken.shape), cp.Parameter(taken.shape)
        trade = cp.multiply(self._price_in, taken) - cp.multiply(self._price_out, left)
        self._priced = model.column_cost + cp.sum(trade, axis=0)
        # The same sum as inner products, which cvxpy compiles in linear time and memory.
        paid = cp.vec(self._price_in, "F") @ cp.vec(taken, "F")
        earned = cp.vec(self._price_out, "F") @ cp.vec(left, "F")
        total = cp.sum(model.column_cost) + paid - earned
        self._separate: Any = cp.Problem(cp.Minimize(total), constraints)
        self._linked: Any = cp.Problem(model.problem.objective, [*constraints, self._link])


def clustered(system: System) -> tuple[System, Ints]:
    """Returns the system with identical units as one row with a count, and each unit's row.

    The sum of any real schedule is feasible in that system, so it is a relaxation.
    """
    # The largest units set the operating reserve, which their mean output would understate.
    apart_mw = np.inf
    if system.reserves.largest_unit:
        apart_mw = system.fleet.max_mw.max()
    groups: dict[str | int, list[int]] = defaultdict(list)
    for row, unit in enumerate(system.units):
        if unit.max_mw < apart_mw:
            groups[repr(replace(unit, name=""))].append(row)
        else:
            groups[row].append(row)
    group = np.zeros(len(system.units), np.intp)
    for number, rows in enumerate(groups.values()):
        group[rows] = number
    units = tuple(replace(system.units[rows[0]], count=len(rows)) for rows in groups.values())
    return replace(system, units=units), group


def unclustered(
    system: System,
    index: TimeIndex,
    inputs: Inputs,
    group: Ints,
    counts: Floats,
    table: SolverTable,
) -> Floats:
    """Returns the slow units' commitment that is nearest to the clusters' `counts`.

    `group` is each unit's cluster. The fast units get NaN.
    """
    x = thermal.status(system, index, "slow")
    slow = np.unique(group[system.fleet.slow])
    more, fewer = bounded(counts.shape), bounded(counts.shape)
    counted = 1.0 * np.equal.outer(slow, group) @ x.on == counts + more - fewer
    starts, warm = thermal.switching_cost(system, index, inputs, x)
    dearest = max(unit.start_costs[-1][1] + unit.stop_cost for unit in system.units) or 1.0
    # A unit too few may shed load. One too many only costs a little.
    cost = cp.sum(100 * fewer + more) + index.weight @ starts / dearest / 10
    constraints = thermal.logic(index, inputs, x) + thermal.minimum_times(system, index, x)
    problem = cp.Problem(cp.Minimize(cost), [*constraints, *warm, counted])
    solve(problem, table, "the choice among identical units")
    return np.where(system.fleet.fast[:, None], np.nan, x.on.value.round())


@dataclass
class _CutGenerator:
    """Takes cuts from the subproblems to the master."""

    search: Search
    master: Master
    subproblems: Subproblems
    core: Floats  # an interior commitment that trails the master's, and steadies the cuts

    def cut(self, on: Floats) -> float:
        """Adds the cuts at `on`, and returns the second stage's expected cost there."""
        point = self.master.point_at(on)
        cost, slopes = self.subproblems.cost(point)
        self.master.cut(point, cost, slopes)
        return float(self.search.index.weight @ cost)

    def restart(self, priced_at: Floats, rounds: int, keep: bool) -> None:
        """Takes new prices, then cuts `rounds` times halfway to the relaxed master's optimum."""
        self.subproblems.reprice(self.master.point_at(priced_at))
        self.master.new_cut_set(keep)
        self.cut(self.core)
        for _ in range(rounds):
            self.core = (self.core + self.master.solve("none", 0.0)[0]) / 2
            self.cut(self.core)


def decompose(search: Search) -> None:
    """Improves the search's bound and incumbent until the gap is met, or stops closing."""
    system, group = clustered(search.system)
    master, dispatcher = Master(search, system), Dispatcher(search.system)
    core = (master.inputs.floor + 3 * master.inputs.ceiling) / 4
    cuts = _CutGenerator(search, master, Subproblems(search, system), core)
    cuts.restart(core, FIRST_ROUNDS, keep=False)
    cuts.restart(cuts.core, RELAXED_ROUNDS, keep=False)

    gap = max(search.target / 4, FINEST_GAP)
    best = cuts.core  # the commitment of the incumbent, once there is one
    tried = set()
    for pricing in range(PRICINGS):
        distance = search.cost - search.bound
        if pricing:
            cuts.restart(best + INWARD * (cuts.core - best), 0, keep=True)
            for share in (INWARD, 0.5):
                cuts.cut(best + share * (cuts.core - best))
        for _ in range(INTEGER_ROUNDS):
            counts, estimate = master.solve("slow", gap)
            counts = counts.round() + 0.0
            cost_before = search.cost
            if not search.done and counts.tobytes() not in tried:
                tried.add(counts.tobytes())
                _dispatch_in_full(search, dispatcher, group, counts, gap)
                if search.cost < cost_before:
                    best = counts
            if search.done:
                return
            found = cuts.cut(counts + INWARD * (cuts.core - counts))
            if found - estimate <= gap / 4 * abs(found):
                break  # the cuts of these multipliers have converged
            cuts.cut(counts + 0.4 * (cuts.core - counts))
        if search.cost - search.bound > 0.95 * distance:
            return  # new multipliers no longer close the gap


def _dispatch_in_full(
    search: Search, dispatcher: Dispatcher, group: Ints, counts: Floats, gap: float
) -> None:
    """Dispatches every scenario under the master's commitment, and offers the schedule."""
    on = unclustered(
        search.system, search.index, search.inputs(), group, counts, search.next_solve(gap)
    )
    parts, cost = [], 0.0
    for scenario, own in enumerate(np.split(on, len(search.index.probability), axis=1)):
        inputs = with_commitment(search.inputs(outlook=search.outlook.only(scenario)), own)
        dispatch, outcome = dispatcher.solve(inputs, search.next_solve(gap / 4), WHAT)
        parts.append(dispatch)
        cost += search.index.probability[scenario] * outcome.objective
    search.offer(Dispatch.side_by_side(parts), cost)
