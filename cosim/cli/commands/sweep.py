"""This module carries out `cosim sweep`."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from cosim.cli.commands.common import (
    output_folder,
    parse_changes,
    print_footer,
    print_json,
    print_sheet,
)
from cosim.cli.commands.progress import progress_display
from cosim.core.errors import BAD_INPUT, FAULT, INTERRUPTED, InputError, Interrupted
from cosim.experiments.sweep import journal
from cosim.experiments.sweep.analysis import parse_target
from cosim.experiments.sweep.cases import Case, Sweep, parse_axes, plan_sweep
from cosim.experiments.sweep.outcome import Finished, Outcome, failed
from cosim.experiments.sweep.outputs import FILES, Findings
from cosim.experiments.sweep.worker import on_this_machine
from cosim.parallel.threads import Poll, cores
from cosim.results.glossary import parse_best
from cosim.results.run_folder import clear, writing


class Request(NamedTuple):
    """Holds the options that decide which cases a sweep has."""

    scenario: str
    vary: list[str]
    seeds: int
    controller: str | None
    assignments: list[str]
    send: list[Path]


def run_sweep(
    request: Request,
    goal: str | None,
    metric: str | None,
    best: str | None,
    workers: int | None,
    scheduler: str | None,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
) -> int:
    """Runs the cases that the folder's journal lacks, and returns the exit code.

    The findings are written even if the sweep is interrupted or its cluster fails.
    """
    if workers and scheduler is not None:
        raise InputError("--workers counts local processes, so it cannot go with --scheduler")
    if not request.vary and request.seeds == 1:
        raise InputError("say what to sweep, as in --vary battery.power_mw=50,100 or --seeds 20")
    axes, changes = parse_axes(request.vary), parse_changes(request.assignments)
    target = parse_target(goal, axes) if goal is not None else None
    direction = parse_best(best)
    sweep = plan_sweep(
        request.scenario, axes, request.seeds, request.controller, changes, request.send
    )
    with _folder(sweep, out, overwrite) as folder:
        done = journal.finished(folder, sweep.cases, sweep.inputs.code_digest)
        todo = list({c.id: c for c in sweep.cases if c.id not in done and c.point.tables}.values())
        if done:
            print(f"Resuming: {len(done):,} cases done, {len(todo):,} to run.", file=sys.stderr)
        try:
            if todo:
                _run(sweep, todo, workers, scheduler, folder, done, as_json)
        finally:
            findings = Findings(sweep, _by_place(sweep, done), metric, target, direction)
            findings.write(folder)
    _print(findings, folder, as_json)
    counts = findings.counts
    if counts["pending"]:
        return INTERRUPTED
    if counts["fault"]:
        return FAULT
    if findings.failures or findings.mistakes:
        return BAD_INPUT
    return int(findings.misses_target)


@contextmanager
def _folder(sweep: Sweep, out: Path | None, overwrite: bool) -> Iterator[Path]:
    """Yields a folder with a journal: that of the sweep to resume, or else a new one."""
    if out:
        journal.discard_if_torn(out)
    if out and journal.is_in(out):
        if overwrite:
            journal.start(out)
        yield out.absolute()
        return
    sweep.first.files = FILES
    with output_folder(out, sweep.name, overwrite, sweep.first) as folder:
        with writing(folder):
            clear(folder)
        journal.start(folder)
        yield folder


def _run(
    sweep: Sweep,
    todo: list[Case],
    workers: int | None,
    scheduler: str | None,
    folder: Path,
    done: dict[str, Outcome],
    as_json: bool,
) -> None:
    """Runs the cases in `todo`, and adds each outcome to the journal and to `done` as it comes."""
    count = len(done) + len(todo)
    with suppress(Interrupted), progress_display(sweep.name, as_json) as progress:

        def poll() -> None:
            progress(len(done) / count)

        if scheduler is None:
            finished = on_this_machine(todo, workers or cores(), poll)
        else:
            sweep.inputs.refuse_changes(folder)
            finished = _on_cluster(sweep, todo, scheduler, poll)
        with closing(finished):
            for index, outcome in finished:
                if scheduler is None:
                    sweep.inputs.refuse_changes(folder)
                journal.record(folder, todo[index].id, outcome, sweep.inputs.code_digest)
                done[todo[index].id] = outcome


def _on_cluster(sweep: Sweep, todo: list[Case], scheduler: str, poll: Poll) -> Finished:
    try:
        from cosim.experiments.sweep.dask_cluster import on_cluster
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'bess-cosim[cluster]'") from None
    return on_cluster(todo, sweep.inputs, scheduler, poll)


def _by_place(sweep: Sweep, done: dict[str, Outcome]) -> dict[int, Outcome]:
    """Returns the known outcomes by the case's index. An invalid point counts as failed."""
    return {
        index: done.get(case.id) or failed(case.point.error, "invalid")
        for index, case in enumerate(sweep.cases)
        if case.id in done or case.point.error
    }


def _print(findings: Findings, folder: Path, as_json: bool) -> None:
    if as_json:
        print_json(findings.summary(), folder)
    else:
        print(f"{findings.conclusion}\n")
        for sheet in findings.sheets:
            print_sheet(sheet)
        print(f"Table: {folder / 'results.csv'}")
        print_footer(findings.notes, folder)
    for line in [*findings.failure_lines(), *findings.mistakes]:
        print(f"error: {line}", file=sys.stderr)
