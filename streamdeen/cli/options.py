"""Gather a command's settings from flags, environment variables and a TOML file.

A field `top_k` of a command's `Arguments` is the flag `--top-k`, the variable STREAMDEEN_TOP_K and
the TOML key `top_k`. A flag overrides a variable, and a variable overrides the file.
"""

import argparse
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, cast, get_args, get_origin

from pydantic.fields import FieldInfo

from streamdeen.errors import SettingsError
from streamdeen.settings import BaseSettings, Heading, SettingsT, validate

_PREFIX = "STREAMDEEN_"
POSITIONAL = object()
"""Put this in a field's `Annotated` type to make it a positional argument instead of a flag."""


def add_flags(
    parser: argparse.ArgumentParser, arguments: type[BaseSettings], most_used: Sequence[str] = ()
) -> None:
    """Add an argument to `parser` for each field of `arguments`, under the field's heading.

    The fields in `most_used` come first instead, in that order, just after those that are required.

    The parser only collects text. It applies no defaults and demands no flags, because a value
    may still come from the environment or the file.
    """
    parser.epilog = (
        f"Any option can also be set by an environment variable ({_PREFIX}SOME_OPTION for "
        "--some-option), or by a key of the --config file (some_option). A flag overrides a "
        "variable, and a variable overrides the file."
    )
    groups = {heading: parser.add_argument_group(heading) for heading in Heading}
    required: list[str] = []
    for name in dict.fromkeys([*most_used, *arguments.model_fields]):
        field = arguments.model_fields[name]
        placement = cast(dict[str, Any], field.json_schema_extra)
        group = groups[Heading.MOST_USED if name in most_used else placement["heading"]]
        metavar = placement["metavar"]
        if get_origin(field.annotation) is Literal:
            metavar = "|".join(get_args(field.annotation))
        text = _help_text(field, metavar).replace("%", "%%")
        if POSITIONAL in field.metadata:
            several = "+" if field.is_required() else "*"
            count = several if get_origin(field.annotation) is tuple else None
            group.add_argument(name, metavar=metavar, help=text, nargs=count)
            required.insert(0, {None: "{}", "+": "{}...", "*": "[{}...]"}[count].format(metavar))
            continue
        style: dict[str, Any] = {"metavar": metavar}
        if field.annotation is bool:
            style = {"action": argparse.BooleanOptionalAction}
        elif get_origin(field.annotation) is tuple:
            style["action"] = "append"
        group.add_argument(_flag(name), help=text, default=argparse.SUPPRESS, **style)
        if field.is_required():
            required.append(f"{_flag(name)} {metavar}")
    general = groups[Heading.GENERAL]
    general.add_argument("--config", metavar="FILE", help="read options from this TOML file")
    general.add_argument("-h", "--help", action="help", help="show this help and exit")
    parser.usage = " ".join(["%(prog)s", *required, "[options]"])


def _help_text(field: FieldInfo, metavar: str | None) -> str:
    """Return a field's description, followed by its default unless that is to be unset or off."""
    default = field.default
    if field.is_required() or default is None or default is False or default == ():
        return str(field.description)
    if default is True:
        default = "on"
    elif metavar == "DURATION" and isinstance(default, int):
        default = f"{default}s"
    return f"{field.description} (default: {default})"


def resolve(
    arguments: type[SettingsT],
    flags: dict[str, Any],
    environment: Mapping[str, str],
    known_keys: Iterable[str],
) -> SettingsT:
    """Merge the parsed flags, the environment and the config file into checked `arguments`.

    Several commands may share one file, so it may hold any of `known_keys`, which are the options
    of all commands. Keys that this command does not have are ignored.
    """
    path = flags.pop("config") or environment.get(f"{_PREFIX}CONFIG")
    from_file = _read_config(Path(path), known_keys) if path else {}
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


def _read_config(path: Path, known_keys: Iterable[str]) -> dict[str, Any]:
    """Read a TOML file of options. Keys may have hyphens or underscores, and must be known."""
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise SettingsError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:
        raise SettingsError(f"{path} is not TOML in UTF-8: {error}") from None
    values = {key.replace("-", "_"): value for key, value in table.items()}
    if unknown := sorted(values.keys() - set(known_keys)):
        raise SettingsError(f"{path}: {unknown[0]!r} is not an option of any command")
    return values


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
