"""This module runs any scenario: it validates it, calls its study, and checks its expectations."""

import functools
import importlib
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, cast

from cosim.core.config import BadKey, suggest
from cosim.core.errors import InputError
from cosim.parallel import worker
from cosim.results.result import Result, RunError, details
from cosim.scenario.base import Scenario, flattened
from cosim.scenario.controller import Passed, choices_in
from cosim.scenario.raw_scenario import Reference, Source, read
from cosim.scenario.validate import blame, validate
from cosim.simulation.expectations import judge
from cosim.studies import STUDIES

if TYPE_CHECKING:
    from cosim.hil.target import Target

Progress = Callable[[float], None]  # is told the share of the work that is done, from 0 to 1


class Study(Protocol):
    """Each module that `STUDIES` names provides this interface."""

    SCHEMA: type[Scenario]  # the tables of its scenarios
    FILES: tuple[str, ...]  # what it may add to the four files that every run's folder has

    def run(self, scenario: Scenario, progress: Progress, /) -> Result:
        """Runs a scenario, which is an instance of `SCHEMA`."""


class _Baseline(NamedTuple):
    """This is the second run that a `versus` asks for."""

    job: "Job"
    expectations: list[str]  # the names of those that share it


def run(
    scenario: Reference,
    *,
    controller: Any = None,
    set: Mapping[str, Any] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Result:
    """Runs a scenario's study. Nothing is written until `Result.save`.

    Args:
        scenario: A TOML file, a built-in scenario's name, or a dict of the same tables.
        controller: Replaces the scenario's: a name, `FILE.py:Class`, a C library's or an FMU's
            file, a class, an object with `step(obs)`, or a function of the observation. A stored
            run's class, given again, keeps its stored arguments.
        set: Keys to change, such as `{"battery.power_mw": 50}`.
        progress: Called now and then with the share that is done, from 0 to 1.

    Raises:
        InputError: The scenario or a file that it names is wrong.
        RunError: The controller or the device failed; its `result` has the run so far.
        Fault: A solve failed, or the device could not be started.
    """
    result = Job(read(scenario, controller, set)).run(progress or (lambda done: None))
    if stopped := details(result).error:
        raise RunError(stopped, result)
    return result


class Job:
    """A job is a validated scenario, ready to run, with the baselines that it is judged by."""

    def __init__(self, source: Source) -> None:
        name = str(source.tables.get("study", "simulate"))
        if name not in STUDIES:
            cause = f"there is no study {name!r}. {suggest(name, STUDIES)}"
            if name == "characterize":
                cause = "this was measured on a device. To repeat it: cosim device characterize"
            raise InputError(blame(source, "study", cause))
        self._source = source
        # Only the study that is wanted is imported, since some take seconds to load.
        self._study = cast(Study, importlib.import_module(STUDIES[name]))
        if "batteries" in source.tables and name != "simulate":
            cause = f"the {name} study does not take a plant. Only a simulate study does"
            raise InputError(blame(source, "batteries", cause))
        self.name = source.name  # safe as a folder's name, which a case's label may not be
        self.title = source.name + source.label
        self.scenario: Any = validate(source, self._study.SCHEMA)  # its class depends on the study
        self.tables: dict[str, Any] = self.scenario.resolved()
        try:  # after `tables`, which keep the test's name and not its thousands of events
            self.scenario = _with_test_frequency(self.scenario)
        except BadKey as error:
            raise InputError(blame(source, error.key, str(error))) from None
        self.files: tuple[str, ...] = self._study.FILES
        self._baselines = self._baseline_jobs()

    def run(
        self, progress: Progress, instead: Callable[[Any, Progress], Result] | None = None
    ) -> Result:
        """Runs the study and its baselines, and returns the result with its checks.

        `instead` takes the place of the study's own `run`, as a physical device does.
        """
        run_study = instead or self._run_study
        try:
            result = run_study(self.scenario, self._progress_of(0, progress))
        except InputError as error:
            raise InputError(f"{self._source.origin}: {error}") from error.__cause__
        details(result).name, details(result).scenario = self.title, self.tables
        if series := getattr(self.scenario, "series", None):  # a DataFrame is saved with the run
            for name, content in series.attachments.items():
                details(result).files[name] = functools.partial(Path.write_bytes, data=content)
        result.notes += [layer.note for layer in self._source.layers if layer.note]
        judge(self.scenario, result, self._run_baselines(result, progress))
        return result

    def run_on_device(self, target: "Target", folder: Path) -> Result:
        """Runs the scenario on a real inverter, and streams its files into `folder`."""
        from cosim.hil.device_run import run_on_device

        return self.run(
            lambda done: None,
            lambda scenario, _: run_on_device(scenario, self.name, self.tables, target, folder),
        )

    def _run_study(self, scenario: Scenario, progress: Progress) -> Result:
        """Runs the study, in a worker process if a user's native code could crash this one.

        An object that was passed from Python must stay here. Native code then gets a proxy.
        """
        choices = choices_in(scenario)
        native = " or ".join(dict.fromkeys(it.label for it in choices if it.is_native))
        if not native or worker.is_serving or any(it.passed for it in choices):
            return self._study.run(scenario, progress)
        from cosim.controllers.native import isolation

        try:
            return isolation.run_in_worker(self._study.run, scenario, progress)
        except isolation.Lost as lost:
            with isolation.without_native_code():  # which gives a result with no ticks
                result = self._study.run(scenario, lambda done: None)
            details(result).error = f"at {lost.at_s:.10g} s, the controller {native} {lost}"
            result.notes.append("The trace and the metrics were lost with the worker process.")
            result.status = "fault"
            return result

    def _progress_of(self, part: int, progress: Progress) -> Progress:
        """Scales one run's progress to the whole job's. The baselines are parts 1 and up."""
        if not self._baselines:
            return progress
        parts = 1 + len(self._baselines)
        return lambda done: progress((part + done) / parts)

    def _baseline_jobs(self) -> list[_Baseline]:
        """Returns one baseline for each different set of changes that a `versus` asks for."""
        jobs: dict[str, _Baseline] = {}
        for name, expectation in self.scenario.expect.items():
            if not isinstance(expectation.versus, dict):
                continue
            changes = flattened(expectation.versus)
            if repr(changes) not in jobs:
                source = self._source.variant(changes | {"expect": {}})
                source.origin += f", in expect.{name}.versus"
                jobs[repr(changes)] = _Baseline(Job(source), [])
                _refuse_used_controller(source)
            jobs[repr(changes)].expectations.append(name)
        return list(jobs.values())

    def _run_baselines(self, result: Result, progress: Progress) -> dict[str, Result]:
        """Returns each expectation's baseline result. A failed baseline fails `result` too."""
        baselines: dict[str, Result] = {}
        for part, (job, names) in enumerate(self._baselines, 1):
            if details(result).error:
                break
            baseline = job.run(self._progress_of(part, progress))
            if details(baseline).error:
                result.status = baseline.status
                cause = details(baseline).error
                details(result).error = f"in the run for expect.{names[0]}.versus, {cause}"
                break
            if job.tables == {k: v for k, v in self.tables.items() if k != "expect"}:
                result.notes.append(f"expect.{names[0]}.versus compares this run with itself.")
            if baseline.status == "blackout":
                result.notes.append(f"The run for expect.{names[0]}.versus ended in a blackout.")
            baselines |= dict.fromkeys(names, baseline)
        return baselines


def _with_test_frequency(scenario: Any) -> Any:
    """Gives a scenario the frequency that its `[prequalification]` or `[bode]` table asks for."""
    if getattr(scenario, "prequalification", None):
        from cosim.simulation.prequalification import protocol

        return protocol.scripted(scenario)
    if getattr(scenario, "bode", None):
        from cosim.simulation import bode

        return bode.scripted(scenario)
    return scenario


def _refuse_used_controller(source: Source) -> None:
    """Refuses a controller object, which would carry its state from the first run into this one."""
    name = source.tables.get("controller", {}).get("name")
    if isinstance(name, Passed) and not (
        inspect.isclass(name.controller) or inspect.isfunction(name.controller)
    ):
        raise InputError(
            f"{source.origin}: this second run needs a fresh controller, so pass its class"
        )
