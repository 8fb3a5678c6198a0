"""The command line: a module for each command, with its `Arguments` and its `run`.

Only the command that is asked for is imported, and it imports TensorFlow inside `run`. So help,
wrong settings, `feed` and `tail` answer at once.
"""

import argparse
import os
import pydoc
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from types import ModuleType

from streamdeen import logs
from streamdeen.cli import options, startup
from streamdeen.errors import SettingsError, StreamdeenError
from streamdeen.text import printable

_COMMANDS = ("replay", "evaluate", "serve", "feed", "tail", "resend", "inspect", "fit", "simulate")


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0, with 2 for a wrong setting, or with 1 for any other failure."""
    startup.for_any_command()
    argv = sys.argv[1:] if argv is None else argv
    flags = vars(_parser(argv).parse_args(argv))
    command = _command(flags.pop("command"))
    known = (name for each in _COMMANDS for name in _command(each).Arguments.model_fields)
    logs.configure()
    try:
        command.run(options.resolve(command.Arguments, flags, os.environ, known))
        sys.stdout.flush()
    except StreamdeenError as error:
        print(f"streamdeen: {printable(str(error))}", file=sys.stderr)
        return 2 if isinstance(error, SettingsError) else 1
    except BrokenPipeError:  # as under `| head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    return 0


def _command(name: str) -> ModuleType:
    return import_module(f"{__name__}.{name}")


def _parser(argv: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="streamdeen", description="Forecast who will interact next in a growing network."
    )
    parser.add_argument("--version", action="version", version=version("streamdeen"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in _COMMANDS:
        text = pydoc.synopsis(str(Path(__file__).with_name(f"{name}.py")))
        each = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        if name in argv:
            options.add_flags(each, _command(name).Arguments)
    return parser
