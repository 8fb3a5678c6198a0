"""The command line: a module for each command, with its `Arguments` and its `run`.

A command imports TensorFlow inside `run`, so that help and wrong settings answer at once.
"""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from streamdeen import logs
from streamdeen.cli import (
    evaluate,
    feed,
    fit,
    inspect,
    options,
    replay,
    serve,
    simulate,
    startup,
    tail,
)
from streamdeen.errors import SettingsError, StreamdeenError
from streamdeen.text import printable

_COMMANDS = {
    "replay": replay,
    "evaluate": evaluate,
    "serve": serve,
    "feed": feed,
    "tail": tail,
    "inspect": inspect,
    "fit": fit,
    "simulate": simulate,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0, with 2 for a wrong setting, or with 1 for any other failure."""
    flags = vars(_parser().parse_args(argv))
    command = _COMMANDS[flags.pop("command")]
    known = {name for each in _COMMANDS.values() for name in each.Arguments.model_fields}
    logs.configure()
    startup.for_any_command()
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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="streamdeen", description="Forecast who will interact next in a growing network."
    )
    parser.add_argument("--version", action="version", version=version("streamdeen"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in _COMMANDS.items():
        each = commands.add_parser(
            name, help=command.__doc__, description=command.__doc__, allow_abbrev=False
        )
        options.add_flags(each, command.Arguments)
    return parser
