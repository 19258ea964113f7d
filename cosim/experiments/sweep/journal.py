"""This module keeps `cases.jsonl`, from which a sweep resumes.

Its first line has the format's version. Each finished case adds a line at once, with a digest of
the installed code that ran it. Lines from release 0.1.0 have no such digest.
"""

import json
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from cosim.core.errors import InputError
from cosim.experiments.sweep.cases import Case
from cosim.experiments.sweep.outcome import Outcome
from cosim.results.run_folder import writing
from cosim.scenario.files import BUILT_IN
from cosim.scenario.raw_scenario import read

FORMAT_VERSION = 1
NAME = "cases.jsonl"

_HEAD = json.dumps({"format_version": FORMAT_VERSION, "sweep": True}).encode()
_UNCHECKED = (
    "The result is from an earlier release, which did not record what code ran it. "
    "--overwrite runs every case afresh."
)
# The journals of release 0.1.0 name the demo's cases by a digest that includes this text.
_FIRST_DEMO_DESCRIPTION = (
    "One day of generation losses, and a battery that cannot cover them all.\n"
    "myopic covers each shock in full: the least energy uncovered, but large shocks can find it "
    "empty.\nepsilon keeps a reserve and refills only within the grid's tolerance: the fewest "
    "cycles.\nkernel lets the grid take a little of each shock to save energy for large ones: "
    "smaller dips than theirs."
)


def is_in(folder: Path) -> bool:
    """Says whether the folder holds a sweep's journal, of any version."""
    return _version(folder) is not None


def discard_if_torn(folder: Path) -> None:
    """Deletes a journal cut off in its first line, which is empty but would block its folder."""
    with suppress(OSError):
        if not is_in(folder) and _HEAD.startswith((folder / NAME).read_bytes().rstrip(b"\0")):
            (folder / NAME).unlink()


def finished(folder: Path, cases: Sequence[Case], code: str | None = None) -> dict[str, Outcome]:
    """Returns the cases that gave metrics, by id.

    Those that failed, are damaged, or were run by other code than `code` must run again.
    """
    if (version := _version(folder)) != FORMAT_VERSION:
        raise InputError(
            f"{folder / NAME} has format_version {version!r}, "
            f"and this version reads {FORMAT_VERSION}. Upgrade bess-cosim"
        )
    lines = map(_parsed, (folder / NAME).read_bytes().splitlines()[1:])
    results = [line for line in lines if _is_result(line)]
    wanted = {case.id for case in cases}
    if earlier := [it for it in results if "code" not in it and it["id"] not in wanted]:
        present_ids = _by_first_release_id(cases)
        for line in earlier:
            line["id"] = present_ids.get(line["id"], line["id"])
    if others := len({line["id"] for line in results} - wanted):
        raise InputError(
            f"{folder} holds {others:,} results that are not cases of this sweep: its keys, seeds "
            "or files differ. Choose another folder, or add --overwrite to start again"
        )
    outcomes, stale = {}, set()
    for line in results:
        case_id, ran_by = line.pop("id"), line.pop("code", None)
        if code and ran_by not in (code, None):
            stale.add(case_id)
            continue
        if code and ran_by is None:
            line["notes"] = [*line.get("notes", []), _UNCHECKED]
        outcomes[case_id] = cast(Outcome, line)
    if count := len(stale - outcomes.keys()):
        cause = "bess-cosim, an installed controller or a package that yours imports has changed"
        print(f"Running {count:,} finished cases again: {cause}.", file=sys.stderr)
    return outcomes


def start(folder: Path) -> None:
    """Starts an empty journal, in place of any earlier one."""
    with writing(folder):
        (folder / NAME).write_bytes(_HEAD)


def record(folder: Path, case_id: str, outcome: Outcome, code: str) -> None:
    """Appends one case's outcome."""
    with writing(folder), (folder / NAME).open("a", encoding="utf-8") as file:
        # The line break comes first, so that a torn line cannot spoil the next.
        file.write("\n" + json.dumps({"id": case_id, "code": code, **outcome}))


def _by_first_release_id(cases: Sequence[Case]) -> dict[str, str]:
    """Returns each case's id, by the id that release 0.1.0 gave to it.

    Built-in scenarios have since gained keys that change no result, and a user's file inherits
    those from its `base`.
    """
    demo, ids = read(BUILT_IN / "demo.toml").tables, {}
    for case in cases:
        if case.point.error:
            continue
        tables, files = json.loads(case.point.identity)
        tables.pop("currency", None)
        if tables.get("description") == demo["description"]:
            tables["description"] = _FIRST_DEMO_DESCRIPTION
        if tables.get("controllers", {}).get("droop") == demo["controllers"]["droop"]:
            del tables["controllers"]["droop"]  # a case that runs it has a copy in `controller`
        point = replace(case.point, identity=json.dumps([tables, files], sort_keys=True))
        ids[Case(point, case.seed).id] = case.id
    return ids


def _version(folder: Path) -> object:
    """Returns the journal's format version, or None if there is no journal."""
    with suppress(OSError), (folder / NAME).open("rb") as file:
        head = _parsed(file.readline())
        return head.get("format_version") if head.get("sweep") else None
    return None


def _parsed(line: bytes) -> dict[str, Any]:
    """Returns a line's JSON object, or an empty one if it is damaged.

    A power cut can leave zeros where the next line was to go.
    """
    with suppress(ValueError, RecursionError):
        if isinstance(content := json.loads(line.partition(b"\0")[0]), dict):
            return content
    return {}


def _is_result(line: dict[str, Any]) -> bool:
    """Says whether a line is a whole outcome with metrics."""
    metrics, notes = line.get("metrics"), line.get("notes", [])
    return (
        isinstance(line.get("id"), str)
        and line.get("status") in ("completed", "blackout")
        and line.get("error") is None
        and isinstance(metrics, dict)
        and all(
            type(it) is float or (type(it) is int and abs(it) < 2**63) for it in metrics.values()
        )
        and isinstance(notes, list)
        and all(isinstance(note, str) for note in notes)
    )
