"""This module holds a scenario before validation: found, parsed, and changed as the caller asks."""

import os
import tomllib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cosim.controllers.registry import BUILTIN
from cosim.core.config import BadKey, suggest
from cosim.core.errors import InputError
from cosim.core.user_code import PASSED, is_reference
from cosim.grid.config import GridTable
from cosim.scenario.controller import Passed
from cosim.scenario.files import (
    anchored,
    full_name,
    in_working_folder,
    layered,
    open_named,
    split_case,
)
from cosim.scenario.toml_file import Layer, refuse_unsound
from cosim.scenario.validate import suite_table

REMOVE = object()  # given to `Source.set` as a value, this removes the key

Reference = str | os.PathLike[str] | Mapping[str, Any]


@dataclass
class Source:
    """This holds a scenario's raw tables, and where they came from, for error messages."""

    name: str
    origin: str  # how messages refer to it
    folder: Path  # its paths are relative to this
    tables: dict[str, Any]
    layers: list[Layer] = field(default_factory=list)  # its own file, and then its bases
    changed: set[str] = field(default_factory=set)  # the dotted keys that were overridden
    label: str = ""  # in its brackets, if this is one case of the file

    def altered(self, controller: Any = None, changes: Mapping[str, Any] | None = None) -> "Source":
        """Returns a copy with another controller, and then with these keys changed."""
        source = replace(self, tables=_copied(self.tables), changed=set(self.changed))
        changes = dict(changes or {})
        refuse_unsound(changes, self.origin)
        refuse_unsound(controller, self.origin, "controller")
        if isinstance(changes.get("controller.name"), str):
            renamed = changes.pop("controller.name")
            if controller is None:
                controller = renamed
        for key in [key for key in changes if key.partition(".")[0] == "controllers"]:
            source.set(key, changes.pop(key))  # first, since the choice below copies from these
        if controller is not None:
            source.use_controller(controller)
        chosen = source._table("controller")
        is_new_curve = "controller.preset" in changes or "controller.curve" in changes
        if is_new_curve and chosen.get("name") == "droop":  # it replaces the scenario's own curve
            for key in ("deadband_hz", "full_power_hz"):
                chosen.pop(key, None)
        for key, value in changes.items():
            source.set(key, value)
        return source

    def variant(self, changes: Mapping[str, Any]) -> "Source":
        """Returns a copy with changes that the scenario itself gives. Their paths are its own."""
        try:
            return self.altered(None, anchored(dict(changes), self.folder))
        except InputError as error:
            raise InputError(f"{self.origin}: {error}") from None

    def variants(self, label: str | None, fixed: Collection[str] = ()) -> dict[str, dict[str, Any]]:
        """Returns the changes of every case, or of the one with this label."""
        if label is None:
            return suite_table(self).variants(fixed)
        variants = suite_table(self).variants()
        if label not in variants:
            hint = suggest(label, filter(None, variants))
            raise InputError(f"{self.origin} has no case {label!r}. {hint}")
        return {label: variants[label]}

    def case(self, label: str, changes: Mapping[str, Any]) -> "Source":
        """Returns one case of `[test]`. Its own tags add to the file's."""
        source = self.variant(changes)
        source.label = f"[{label}]" if label else ""
        source.origin += source.label
        if test := source._table("test"):
            for key in ("matrix", "cases"):
                test.pop(key, None)
            if "test.tags" in changes and isinstance(test["tags"], list):
                test["tags"] = self._table("test").get("tags", []) + test["tags"]
        return source

    def use_controller(self, controller: Any) -> None:
        """Switches to another controller.

        It takes its `[controllers.NAME]` table, or else the present keys that it understands. In a
        plant it commands every battery, in place of their own controllers. A class that was passed
        from Python, and is now given again, keeps the arguments that were stored with it.
        """
        if isinstance(batteries := self.tables.get("batteries"), list):
            for battery in batteries:
                if isinstance(battery, dict):
                    battery.pop("controller", None)
        present, named = self._table("controller"), self._table("controllers")
        self.changed.add("controller")
        if not isinstance(controller, str):
            is_same = isinstance(controller, type) and self.was_passed(controller)
            arguments = present if is_same else {}
            self.tables["controller"] = arguments | {"name": Passed(controller)}
        elif isinstance(named.get(controller), dict):
            self.tables["controller"] = {"name": controller} | _copied(named[controller])
        elif controller in BUILTIN:
            known = BUILTIN[controller].model_fields
            shared = {key: value for key, value in present.items() if key in known}
            self.tables["controller"] = shared | {"name": controller}
        else:
            name = full_name(controller, Path.cwd())
            is_same = name == full_name(str(present.get("name")), self.folder)
            if is_same or self.was_passed(controller):
                self.tables["controller"] = present | {"name": name}
            else:
                self.tables["controller"] = {"name": name}

    def was_passed(self, controller: Any) -> bool:
        """Tells whether this is the scenario's own controller, which was passed from Python.

        A stored scenario knows it only by name, so `FILE.py:NAME` matches too.
        """
        if not isinstance(controller, str):
            own = self._table("controller").get("name")
            if isinstance(own, Passed):
                return own.controller is controller
            return own == Passed(controller).stored_name
        name = PASSED + controller.rpartition(":")[2]
        return is_reference(controller) and name == self._table("controller").get("name")

    def set(self, key: str, value: Any) -> None:
        """Sets a dotted key, in which the tables of a list count from 1: `events.1.at_s`.

        A table that has a name may be called by it: `batteries.small.power_mw`.
        """
        parts = key.replace("[", ".").replace("]", "").split(".")
        value = in_working_folder(value, parts[-1])
        if parts[0] == "grid" and len(parts) > 2 and "preset" in self._table("grid"):
            with suppress(BadKey):  # an unknown preset is reported by validation
                self.tables["grid"] = GridTable.with_preset(self.tables["grid"])
        node: Any = self.tables
        for depth, part in enumerate(parts):
            at: str | int = part
            is_index = part.isdecimal() and len(part) < 10
            if isinstance(node, list) and is_index and 1 <= int(part) <= len(node):
                at = int(part) - 1
            elif isinstance(node, list):
                names = [each.get("name") if isinstance(each, dict) else None for each in node]
                if part not in names:
                    above, named = ".".join(parts[:depth]), [str(name) for name in names if name]
                    choices = ", or ".join([f"1 to {len(node)}", *named])
                    raise InputError(f"cannot set {key}: {above} has entries {choices}")
                at = names.index(part)
                parts[depth] = str(at + 1)
            elif not isinstance(node, dict) or not part:
                raise InputError(f"cannot set {key}: {'.'.join(parts[:depth])!r} is not a table")
            if depth == len(parts) - 1 and value is REMOVE:
                if isinstance(node, dict) and at not in node:
                    raise InputError(f"cannot remove {key}: the scenario does not set it")
                del node[at]
            elif depth == len(parts) - 1:
                node[at] = _copied(value)
            elif isinstance(node, dict):
                node = node.setdefault(at, {})
            else:
                node = node[at]
        self.changed.add(".".join(parts))

    def _table(self, key: str) -> dict[str, Any]:
        table = self.tables.get(key)
        return table if isinstance(table, dict) else {}


def read(
    reference: Reference,
    controller: Any = None,
    changes: Mapping[str, Any] | None = None,
    later: Mapping[str, Any] | None = None,
) -> Source:
    """Reads a scenario from a file, a built-in name or a dict, and applies the caller's changes.

    `FILE[label]` is one case of the file's `[test]` table. `later` are the changes that the caller
    will apply itself, to each case.
    """
    every = {**(changes or {}), **(later or {})}
    if isinstance(reference, Mapping):
        refuse_unsound(reference, "scenario")
        layers = [Layer("scenario", None, _copied(reference))]
        source = Source("scenario", "scenario", Path.cwd(), layered(layers, every), layers)
        return source.altered(controller, changes)
    name, label = split_case(os.fspath(reference))
    top = open_named(name)
    layers = [top]
    assert top.path is not None
    tables = layered(layers, every)
    source = Source(top.path.stem, top.origin, top.path.parent.resolve(), tables, layers)
    if label is not None:
        source = source.case(label, source.variants(label)[label])
    return source.altered(controller, changes)


def _copied(value: Any) -> Any:
    """Copies tables and lists deeply. Other objects, such as functions, are kept as they are."""
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_copied(item) for item in value]
    return value


def parse_value(text: str) -> Any:
    """Reads a value from the command line: as TOML if it can be, and otherwise as text."""
    if text == "null":
        return REMOVE
    try:
        return tomllib.loads(f"v = {text}")["v"]
    except tomllib.TOMLDecodeError:
        return text
    except (ValueError, RecursionError):
        raise InputError(f"the value {text[:40]}... is too long or too deeply nested") from None
