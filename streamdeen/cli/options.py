"""Each field of a command's `Arguments` is a flag, a STREAMDEEN_* variable and a TOML key.

A flag wins over a variable, and a variable over the file.
"""

import argparse
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from streamdeen.errors import SettingsError
from streamdeen.settings import BaseSettings, Chosen, validate

_PREFIX = "STREAMDEEN_"
POSITIONAL = object()
"""Annotate a field with this to give it by its place, and not by a flag."""


def add_flags(parser: argparse.ArgumentParser, arguments: type[BaseSettings]) -> None:
    parser.epilog = f"Each option is also a {_PREFIX}* variable and a key of the --config file."
    required = parser.add_argument_group("required")
    for name, field in arguments.model_fields.items():
        text = (field.description or "").replace("%", "%%")
        if POSITIONAL in field.metadata:
            parser.add_argument(name, metavar=name.upper(), help=text)
            continue
        style: dict[str, Any] = {"metavar": name.rpartition("_")[2].upper()}
        if field.annotation is bool:
            style = {"action": argparse.BooleanOptionalAction}
        elif not field.is_required() and field.default is not None:
            text += f" (default: {field.default})"
        if get_origin(field.annotation) is tuple:
            style["action"] = "append"
        if get_origin(field.annotation) is Literal:
            style = {"metavar": "|".join(get_args(field.annotation))}
        group = required if field.is_required() else parser
        group.add_argument(_flag(name), help=text, default=argparse.SUPPRESS, **style)
    parser.add_argument("--config", metavar="FILE", help="a TOML file of options")


def resolve(
    arguments: type[Chosen],
    flags: dict[str, Any],
    environment: Mapping[str, str],
    known: Iterable[str],
) -> Chosen:
    """Commands may share a file, so it may hold any of the `known` keys."""
    path = flags.pop("config") or environment.get(f"{_PREFIX}CONFIG")
    from_file = _read_config(Path(path), known) if path else {}
    values, origins = {}, {}
    for name, field in arguments.model_fields.items():
        variable = _PREFIX + name.upper()
        origins[name] = name.upper() if POSITIONAL in field.metadata else _flag(name)
        if name in flags:
            values[name] = flags[name]
        elif environment.get(variable):
            values[name], origins[name] = environment[variable], variable
        elif name in from_file:
            values[name], origins[name] = from_file[name], f"{name} in {path}"
    return validate(arguments, values, origins)


def _read_config(path: Path, known: Iterable[str]) -> dict[str, Any]:
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise SettingsError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise SettingsError(f"{path} is not TOML in UTF-8: {error}") from None
    values = {key.replace("-", "_"): value for key, value in table.items()}
    if unknown := sorted(values.keys() - set(known)):
        raise SettingsError(f"{path}: {unknown[0]!r} is not an option of any command")
    return values


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
