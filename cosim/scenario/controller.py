"""This module reads the `[controller]` table, which has a name and that controller's own keys."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import tomli_w
from pydantic import BaseModel, PlainSerializer, PlainValidator, ValidationInfo

from cosim.controllers import plugins
from cosim.controllers.interface import Ratings, Running, Settings
from cosim.controllers.registry import BUILTIN
from cosim.core import user_code
from cosim.core.config import BadKey, suggest


@dataclass(frozen=True)
class Passed:
    """This stands in for a name when the caller passes the controller as a Python object."""

    controller: Any

    @property
    def stored_name(self) -> str:
        """Returns the name under which a stored scenario records this controller."""
        label: str = getattr(self.controller, "__name__", type(self.controller).__name__)
        return user_code.PASSED + label


@dataclass(frozen=True)
class Choice:
    """This is the validated `[controller]` table: which controller runs, and with what settings."""

    name: str
    settings: Settings | None  # for a built-in
    arguments: dict[str, Any]  # for the user's class
    passed: Passed | None = None

    @property
    def label(self) -> str:
        """Returns the name without its folder or its Python file."""
        if user_code.is_binary(self.name):
            return Path(self.name).name
        return self.name.rpartition(":")[2]

    @functools.cached_property
    def is_native(self) -> bool:
        """Says whether the controller is, or loads, machine code that may crash its process."""
        if self.settings or self.passed:
            return False
        if user_code.is_binary(self.name):
            return True
        file = plugins.file_of(self.name)
        return file is not None and user_code.LocalImports(file).loads_machine_code

    def start(self, ratings: Ratings) -> Running:
        """Loads the user's controller afresh and starts it, for one battery in one run."""
        if self.is_native:
            from cosim.controllers.native import loading

            return loading.start(self.name, self.label, self.arguments, ratings)
        found = self.passed.controller if self.passed else plugins.find(self.name)
        return plugins.start(found, self.label, self.arguments, ratings)

    def as_table(self) -> dict[str, Any]:
        """Returns the table that chooses this controller again."""
        if self.settings:
            return {"name": self.name} | self.settings.model_dump(mode="json", exclude_none=True)
        storable = {key: value for key, value in self.arguments.items() if _is_storable(value)}
        if len(storable) < len(self.arguments):  # so the run cannot be repeated from a file
            return {"name": user_code.PASSED + self.label} | storable
        return {"name": self.name} | storable


def _is_storable(value: Any) -> bool:
    """Tells whether TOML can hold a value, as it cannot hold most Python objects."""
    try:
        tomli_w.dumps({"value": value})
    except TypeError:
        return False
    return True


def choices_in(table: Any) -> list[Choice]:
    """Returns the controllers that a scenario runs, which those of `[controllers]` are not."""
    if isinstance(table, Choice):
        return [table]
    if isinstance(table, BaseModel):
        table = list(vars(table).values())
    if isinstance(table, list):
        return [choice for item in table for choice in choices_in(item)]
    return []


def choose(table: Any, info: ValidationInfo) -> Choice:
    """Validates the table. Its name is a built-in's, a file's, or an installed plugin's."""
    if not isinstance(table, dict):
        raise ValueError('should be a table, such as [controller] with name = "myopic"')
    keys = dict(table)
    name = keys.pop("name", None)
    if isinstance(name, Passed):
        return Choice(name.stored_name, None, keys, name)
    if not isinstance(name, str):
        wanted = f"should be FILE.py:Class or one of {', '.join(BUILTIN)}"
        if name is None:
            raise BadKey("name", f"is missing. It {wanted}")
        raise BadKey("name", wanted)
    if name in BUILTIN:
        return Choice(name, BUILTIN[name].model_validate(keys, context=info.context), {})
    if user_code.is_reference(name) or name.startswith(user_code.PASSED):
        try:
            return Choice(user_code.resolve(name, info), None, keys)
        except ValueError as error:
            raise BadKey("name", str(error)) from None
    if user_code.is_binary(name):
        try:
            return Choice(user_code.resolve_binary(name, info), None, keys)
        except ValueError as error:
            raise BadKey("name", str(error)) from None
    if name.endswith((".c", ".cpp")):
        build = f"cc -O2 -shared -fPIC {name} -o {Path(name).with_suffix('.so')}"
        raise BadKey("name", f"is source code. Name the library that this builds: {build}")
    installed = plugins.installed()
    if name not in installed:
        module, _, attribute = name.rpartition(":")
        hint = suggest(name, [*BUILTIN, *installed])
        if module:
            hint = f"Did you mean '{module}.py:{attribute}'?"
        raise BadKey(
            "name", f"there is no controller {name!r}. {hint} Name your own as FILE.py:Class."
        )
    return Choice(name, None, keys)


ControllerTable = Annotated[Choice, PlainValidator(choose), PlainSerializer(Choice.as_table)]
