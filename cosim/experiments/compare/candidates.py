"""This module chooses what a comparison runs: its controllers, and the cases of `--epsilons`.

The `--epsilons` table follows Table 3 of Hashmi et al.: the reliability of each optimum and
controller at several widths, epsilon, of the band in which an imbalance is tolerated.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from cosim.api import Job
from cosim.controllers.droop import DroopSettings
from cosim.controllers.registry import BUILTIN
from cosim.core.errors import InputError
from cosim.core.user_code import is_binary, is_reference
from cosim.experiments.isolated_run import fresh
from cosim.scenario.controller import Passed
from cosim.scenario.raw_scenario import Reference, Source, read
from cosim.scenario.simulate import Simulate

_USUAL = ("none", "myopic", "epsilon", "mpc")  # for a scenario that names no controller

# Each is whatever `cosim.run` takes as a controller. A mapping gives them their labels.
Controllers = Sequence[Any] | Mapping[str, Any]

NO_STORAGE = "no storage"
INDICES = ("linear_deviation", "quadratic_deviation", "mean_soc", "saidi_min", "reliability_index")


class Candidates:
    """Holds the controllers to compare, and builds a validated job for each.

    They are those that the caller names, or else the scenario's, or else the usual ones. A single
    controller is compared with an idle battery. Each has a unique label.

    Attributes:
        study: The scenario's own, although every job is a simulation.
        idle: The label of the idle battery, or None if it is not among them.
        notes: What was assumed.
    """

    def __init__(
        self, reference: Reference, controllers: Controllers, changes: Mapping[str, Any]
    ) -> None:
        labelled = _labelled(controllers)
        self.notes: list[str] = []
        self.is_service_assumed = False
        # `[expect]` is written for the scenario's own controller, so it does not judge the others.
        self._changes = {**changes, "expect": {}}
        self._source = read(reference)  # once, so that an edit meanwhile changes no later seed
        # A stored scenario has only the name of a class that was passed from Python, so it is not
        # valid until that is given again. An instance would drop the stored arguments.
        if again := [it for it in labelled.values() if self._source.was_passed(it)]:
            classes = [it for it in again if isinstance(it, type | str)]
            self._source = self._source.altered((classes or again)[0])
        self._own_keys = self._take_own_keys(labelled)
        base = self._source.altered(None, self._changes)
        self.study = base.tables.get("study", "simulate")
        if self.study not in ("simulate", "horizon"):
            raise InputError(
                f"{base.origin}: only a simulate or horizon study has controllers to compare"
            )
        self._changes["study"] = "simulate"
        given: Simulate = self.job(None).scenario
        self.asks_for_optimum = bool(given.horizon) or self.study == "horizon"
        if given.each_battery and not given.wear:
            self._changes["wear"] = {}
            service = given.service
            if (given.series and given.series.price) or (service and service.price_per_mw_h):
                self.notes.append(
                    "The scenario has no [wear] table. A comparison assumes its defaults, so the "
                    "net revenue here is after wear, and lower than that of `cosim run`."
                )
        if given.each_battery and not given.horizon and given.grid.model != "replay":
            self._changes["horizon"] = {}
        self.name = base.name

        own = base.tables.get("controller", {}).get("name")
        if any(battery.controller for battery in given.batteries):
            own = "own"  # each battery has its own
        names = _field(list(labelled.values()), given, own)
        self.names: dict[str, Any] = {}  # by label. None is the scenario's own
        for name in names[: len(names) - len(labelled)]:
            taken = [*self.names, *labelled]
            self.names[_label(own if name is None else name, taken)] = name
        self.names |= labelled
        self.jobs = {label: self.job_of(label) for label in self.names}
        self._note_borrowed_keys()
        if given.grid.model == "replay" and not (given.service or given.prequalification):
            self._assume_service()
        self.whole = self.job(None)  # the scenario with its own controller
        self.scenario: Simulate = self.whole.scenario
        self.idle = next((label for label, job in self.jobs.items() if _is_idle(job)), None)

    def _note_borrowed_keys(self) -> None:
        """Says which arguments of a user's own controller a built-in rival takes as its keys."""
        tables = self._source.tables
        own = tables.get("controller", {})
        if str(own.get("name")) in BUILTIN:
            return
        rivals = [it for it in self.names.values() if isinstance(it, str) and it in BUILTIN]
        for name in rivals:
            keys = [key for key in own if key in BUILTIN[name].model_fields]
            if keys and name not in tables.get("controllers", {}):
                self.notes.append(
                    f"{name} takes {', '.join(keys)} from the arguments of the scenario's own "
                    f"controller. To give it its own keys, add a [controllers.{name}] table."
                )

    def _assume_service(self) -> None:
        """Takes the droop controllers' curve as the service, if they all have the same one."""
        given = [job.scenario.each_controller for job in self.jobs.values()]
        droops = [it.settings for own in given for it in own if it.name == "droop"]
        scenario: Simulate = next(iter(self.jobs.values())).scenario
        if not droops or not scenario.battery or scenario.bode:
            return
        first, *others = (_service_of(it, scenario) for it in droops)
        if all(other == first for other in others) and any(share for _, share in first["curve"]):
            self._changes["service"], self.is_service_assumed = first, True
            self.jobs = {label: self.job_of(label) for label in self.names}
            self.notes.append(
                "The scenario has no [service] table, so delivery is measured against the droop "
                f"controller's curve, at {first['power_mw']:g} MW, with no energy held in reserve."
            )

    def idle_source(self, changes: Mapping[str, Any]) -> Source:
        """Returns the scenario with an idle battery."""
        return self._altered("none", {**changes, "controller": {"name": "none"}})

    def job(self, name: Any, changes: Mapping[str, Any] | None = None) -> Job:
        """Returns the job for a controller's name, or for the scenario's own if it is None."""
        return Job(self._altered(name, changes or {}))

    def source_of(self, label: str, changes: Mapping[str, Any] | None = None) -> Source:
        """Returns the scenario for a label, with the keys that were set for that one alone."""
        return self._altered(self.names[label], self._own_keys.get(label, {}) | dict(changes or {}))

    def _altered(self, name: Any, changes: Mapping[str, Any]) -> Source:
        kept = {key: value for key, value in self._changes.items() if key not in changes}
        return self._source.altered(fresh(name), kept | dict(changes))

    def job_of(self, label: str, changes: Mapping[str, Any] | None = None) -> Job:
        """Returns the job for a label."""
        try:
            return Job(self.source_of(label, changes))
        except InputError as error:
            raise InputError(f"for {label}: {error}") from None

    def _take_own_keys(self, labels: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        """Takes the changes meant for one controller from the shared ones, by label.

        `controllers.Mine.gain` reaches `-c mine.py:Mine`, which has no table of its own.
        """
        own: dict[str, dict[str, Any]] = {
            label: {}
            for label, name in labels.items()
            if not isinstance(name, str) or is_reference(name) or is_binary(name)
        }
        is_named = "controller" in self._source.tables or "controller.name" in self._changes
        for key in list(self._changes):
            table, _, rest = key.partition(".")
            label, _, inner = rest.partition(".")
            if table == "controllers" and label in own and inner:
                own[label][f"controller.{inner}"] = self._changes.pop(key)
            elif table == "controller" and rest and not is_named:
                example = f"controllers.{next(iter(own or labels), 'NAME')}.{rest}"
                raise InputError(f"--set {key}: name the controller too, as in {example}")
        return own


def _field(named: list[Any], scenario: Simulate, own: Any) -> list[Any]:
    """Returns the controllers to compare. None stands for the scenario's own, which is `own`."""
    names = named or [*scenario.controllers]
    if not named and scenario.each_controller:
        names.append(None)
    if not names:
        if scenario.grid.model == "replay":
            return ["none", "droop"]
        if scenario.horizon and not scenario.horizon.is_separable:
            return [name for name in _USUAL if name != "mpc"]  # it cannot plan for that penalty
        return [*_USUAL]
    if len(names) > 1:
        return names
    if (own if names[0] is None else names[0]) == "none":
        raise InputError("name a controller to compare, as in -c myopic -c mine.py:Mine")
    return ["none", *names]


def _labelled(controllers: Controllers) -> dict[str, Any]:
    """Returns the controllers that the caller named, by their labels."""
    if isinstance(controllers, str) or not isinstance(controllers, Sequence | Mapping):
        raise InputError(f"controllers should be a list or a dict, not {controllers!r:.60}")
    pairs = [(it, it) for it in controllers]
    if isinstance(controllers, Mapping):
        pairs = [(str(label), it) for label, it in controllers.items()]
    labelled: dict[str, Any] = {}
    for name, controller in pairs:
        labelled[_label(name, list(labelled))] = controller
    return labelled


def _is_idle(job: Job) -> bool:
    return all(choice.name == "none" for choice in job.scenario.each_controller)


def _service_of(droop: DroopSettings, scenario: Simulate) -> dict[str, Any]:
    """Returns the `[service]` table that asks for what a droop controller means to give."""
    assert scenario.battery is not None
    return {
        "power_mw": droop.power_mw or scenario.battery.power_mw,
        "curve": droop._points(scenario.grid.nominal_hz),
        "hold_s": 1,
    }


def _label(name: Any, taken: list[str]) -> str:
    """Returns a column's heading and a folder's name that is unique even where case is ignored."""
    if isinstance(name, Passed):
        name = name.controller
    if not isinstance(name, str):
        name = getattr(name, "__name__", type(name).__name__).strip("<>")
    if is_binary(name):
        name = Path(name).name.partition(".")[0]
    label = stem = re.sub(r"[^\w-]", "_", name.rpartition(":")[2]) or "controller"
    number = 1
    while label.lower() in map(str.lower, taken):
        number += 1
        label = f"{stem}-{number}"
    return label


def parse_epsilons(text: str, candidates: Candidates) -> list[float]:
    """Returns the distinct values of `--epsilons`, in the order given."""
    scenario = candidates.scenario
    if not (scenario.horizon and scenario.has_load):
        raise InputError("--epsilons needs a scenario with an imbalance, a load and a battery")
    scenario.only_battery("--epsilons")
    try:
        epsilons = [float(part) for part in text.split(",")]
    except ValueError:
        epsilons = []
    if not epsilons or not all(0 <= epsilon <= 1 for epsilon in epsilons):
        raise InputError(f"--epsilons takes fractions from 0 to 1, as in 0,0.005, not {text!r}")
    return list(dict.fromkeys(epsilons))


def penalty_mw(candidates: Candidates) -> float:
    """Returns the weight of the SoC penalty in the table's optima.

    The paper does not give its lambda. Unless the scenario does, it is the battery's rating.
    """
    horizon, battery = candidates.scenario.horizon, candidates.scenario.battery
    assert horizon is not None
    assert battery is not None
    return horizon.soc_penalty_mw or battery.power_mw


def epsilon_cases(
    candidates: Candidates, epsilons: list[float]
) -> Iterator[tuple[str, float, Callable[[], Job]]]:
    """Yields each row's strategy, epsilon and job builder, in the order of the paper's rows."""
    strategies: dict[str, dict[str, Any]] = {NO_STORAGE: {"controller": {"name": "none"}}}
    for penalty in (0.0, penalty_mw(candidates)):
        for shape, exponent in (("linear", 1), ("quadratic", 2)):
            name = f"optimum, {shape}"
            if penalty:
                name += " + SoC"
            strategies[name] = {
                "study": "horizon",
                "horizon.cost_exponent": exponent,
                "horizon.soc_penalty_mw": penalty,
                "horizon.method": "auto",
            }
    for name, changes in strategies.items():
        for epsilon in epsilons:
            yield name, epsilon, partial(candidates.job, None, changes | {"grid.epsilon": epsilon})
    for label, job in candidates.jobs.items():
        if _is_idle(job):  # it is the first row already
            continue
        for epsilon in epsilons:
            yield label, epsilon, partial(candidates.job_of, label, {"grid.epsilon": epsilon})
