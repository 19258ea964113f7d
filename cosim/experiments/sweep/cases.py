"""This module plans a sweep: it parses `--vary`, and validates every point before any runs."""

import functools
import hashlib
import itertools
import json
import math
import os
import pickle
import re
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date, time
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from cosim.api import Job
from cosim.core.errors import InputError
from cosim.experiments.sweep.inputs import Inputs
from cosim.scenario.raw_scenario import REMOVE, Reference, Source, parse_value, read

MOST_CASES = 100_000

# This matches a number with no more digits than `Decimal` keeps.
_NUMBER = r"\s*([-+]?(?:\d{0,28}\.)?\d{1,28}(?:[eE][-+]?\d{1,2})?)\s*"


@dataclass(frozen=True)
class Axis:
    """Holds one `--vary`: its keys, and the values that they take in turn."""

    keys: list[str]  # all take the same value
    values: list[Any]

    @property
    def label(self) -> str:
        return " = ".join(self.keys)

    @property
    def is_numeric(self) -> bool:
        return all(type(value) in (int, float) for value in self.values)


def cell(value: Any) -> float | str:
    """Returns a value as a table holds it: a number, or else text."""
    if type(value) in (int, float, str):
        return value  # type: ignore[no-any-return]
    if isinstance(value, bool | list | dict):
        return json.dumps(value, default=str)
    if callable(value) or hasattr(value, "step"):  # a controller
        return str(getattr(value, "__name__", type(value).__name__))
    return "null" if value is REMOVE else str(value)


def parse_axes(texts: list[str]) -> list[Axis]:
    """Returns an axis for each `--vary`."""
    return _distinct([_axis(text) for text in texts])


def axes_of(vary: Mapping[Any, Any]) -> list[Axis]:
    """Returns an axis for each key, or tuple of keys, that `cosim.sweep` is to vary."""
    axes = []
    for key, given in vary.items():
        keys = [it.strip() for it in key.split(",")] if isinstance(key, str) else list(key)
        if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
            raise InputError(f"vary: {key} takes a list of values, not {given!r:.60}")
        values = [
            value.item() if isinstance(value, np.generic) else value
            for value in itertools.islice(given, MOST_CASES + 1)
        ]
        if not values or len({cell(value) for value in values}) < len(values):
            raise InputError(
                f"vary: {key} needs one or more values, with no value or name repeated"
            )
        axes.append(Axis(keys, values))
    return _distinct(axes)


def _distinct(axes: list[Axis]) -> list[Axis]:
    """Returns the axes, unless they name a key twice or vary the seed."""
    keys = [key for axis in axes for key in axis.keys]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"--vary names {key} twice")
        if key == "seed":
            raise InputError("vary the seed with --seeds N, and choose the first with --set seed=S")
    return axes


def _axis(text: str) -> Axis:
    """Parses `KEY,KEY=A,B,FROM:TO:STEP`."""
    names, _, listed = (part.strip() for part in text.partition("="))
    keys = [key.strip() for key in names.split(",")]
    if re.search("[\ud800-\udfff]", text):  # as Python holds an argument's stray bytes
        raise InputError(f"--vary {text!r} is not valid text")
    given = itertools.chain.from_iterable(map(_values, _items(listed)))
    values = list(itertools.islice(given, MOST_CASES + 1))
    if len(values) > MOST_CASES:
        raise InputError(f"--vary {names} has more than {MOST_CASES:,} values, which is the limit")
    if not all(keys) or "" in values:
        raise InputError(f"--vary takes KEY=A,B,C, as in battery.power_mw=50,100, not {text!r}")
    if len({cell(value) for value in values}) < len(values):
        raise InputError(f"--vary {names} repeats a value")
    if any(type(it) in (int, float) and not abs(it) <= sys.float_info.max for it in values):
        raise InputError(f"--vary {names} has a value that is not finite")
    return Axis(keys, values)


def _items(text: str) -> list[str]:
    """Splits the text at the commas that are outside brackets and quotes."""
    items, depth = [""], 0
    for token in re.findall(r"""\"[^"]*"|'[^']*'|.""", text, re.S):
        if token in ("[", "{"):
            depth += 1
        elif token in ("]", "}"):
            depth -= 1
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    return [item.strip() for item in items]


def _values(item: str) -> list[Any]:
    """Returns the one value of an item, or all those of FROM:TO:STEP with both ends."""
    if not (found := re.fullmatch(":".join([_NUMBER] * 3), item)):
        return [parse_value(item)]
    first, last, step = map(Decimal, found.groups())  # so that 0:0.3:0.1 ends on 0.3
    if step <= 0 or not 0 <= (last - first) / step < MOST_CASES:
        raise InputError(f"--vary: {item} should be FROM:TO:STEP, with 1 to {MOST_CASES:,} values")
    kind = float if re.search("[.eE]", item) else int
    return [kind(first + index * step) for index in range(int((last - first) / step) + 1)]


@dataclass(frozen=True)
class Point:
    """Holds the scenario at one combination of the axes' values, or the error that it has."""

    cells: dict[str, float | str]  # by varied key
    tables: dict[str, Any]  # resolved, or empty if they are not valid
    identity: str  # JSON of the tables as they were written, and of the digests of their files
    error: str | None = None
    # The validated simulation, pickled. Other studies and native code have none, and run alone.
    validated: bytes | None = None
    # The scenario as given, if it holds Python objects that `tables` cannot carry to a worker.
    local: Source | None = None

    @functools.cached_property
    def digest(self) -> str:
        """Returns a digest that changes if the point's keys or files do."""
        return hashlib.sha256(self.identity.encode()).hexdigest()[:24]


@dataclass(frozen=True)
class Case:
    """Names one run: a point of the grid on one seed."""

    point: Point
    seed: int

    @property
    def id(self) -> str:
        """Returns the case's key in the journal, which changes if its keys or files do."""
        return f"{self.point.digest}-{self.seed}"

    def text(self, tables: dict[str, Any] | None = None) -> str:
        """Returns the scenario as TOML for a worker. `tables` replaces the point's own."""
        return tomli_w.dumps((tables or self.point.tables) | {"seed": self.seed})


@dataclass(frozen=True)
class Sweep:
    """Holds a planned sweep. Its cases are ordered by point, and then by seed."""

    name: str
    axes: list[Axis]
    cases: list[Case]
    inputs: Inputs
    first: Job  # of the first valid point
    fixed: dict[str, float | str]  # what the caller changed in every case


def plan_sweep(
    scenario: Reference,
    axes: list[Axis],
    seeds: int,
    controller: Any,
    changes: Mapping[str, Any],
    extra_files: list[Path],
) -> Sweep:
    """Returns every point on every seed. An invalid point is kept, unless all are invalid."""
    if (count := seeds * math.prod(len(axis.values) for axis in axes)) > MOST_CASES:
        raise InputError(f"the sweep has {count:,} cases; the limit is {MOST_CASES:,}")
    base, inputs = read(scenario), Inputs(extra_files)
    points, first = [], None
    for values in itertools.product(*(axis.values for axis in axes)):
        varied = {key: value for axis, value in zip(axes, values, strict=True) for key in axis.keys}
        cells = {key: cell(value) for key, value in varied.items()}
        try:
            source = _source(base, controller, changes, varied)
            job = Job(source)
        except InputError as error:
            points.append(Point(cells, {}, "", str(error)))
            continue
        first = first or job
        # As the user wrote them: a later release may resolve them to more keys.
        content = [source.tables | {"seed": 0}, inputs.digests_of(job.tables)]
        identity = json.dumps(content, sort_keys=True, default=str)
        validated = _validated(job, seeds)
        local = source if validated is None and _holds_objects(source.tables) else None
        points.append(Point(cells, job.tables, identity, None, validated, local))
    if first is None:
        raise InputError(points[0].error)
    start = first.scenario.seed
    cases = [Case(point, seed) for point in points for seed in range(start, start + seeds)]
    fixed = ({"controller": controller} if controller is not None else {}) | dict(changes)
    return Sweep(base.name, axes, cases, inputs, first, {k: cell(v) for k, v in fixed.items()})


def _holds_objects(value: Any) -> bool:
    """Tells whether tables hold what no file could, such as a class or a DataFrame."""
    if isinstance(value, dict | list):
        return any(map(_holds_objects, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, str | int | float | date | time | os.PathLike)


def _validated(job: Job, seeds: int) -> bytes | None:
    """Returns a point's `validated`, so that no worker need validate it again."""
    scenario = job.scenario
    if scenario.study != "simulate" or scenario.seed + seeds > 2**63:
        return None
    if any(choice.is_native or choice.passed for choice in scenario.each_controller):
        return None
    if any(_holds_objects(dict(choice.arguments or {})) for choice in scenario.each_controller):
        return None
    return pickle.dumps(scenario)


def _source(
    base: Source, controller: Any, changes: Mapping[str, Any], varied: dict[str, Any]
) -> Source:
    """Returns the scenario at one point. A varied key overrides the same key in `--set`."""
    for key in ("controller", "controller.name"):
        if key in varied and not isinstance(varied[key], dict) and varied[key] is not REMOVE:
            controller = varied.pop(key)
    kept = {key: value for key, value in changes.items() if key not in varied}
    # `[expect]` is written for the scenario as it stands, so it does not judge its variants.
    return base.altered(controller, kept | varied | {"expect": {}})
