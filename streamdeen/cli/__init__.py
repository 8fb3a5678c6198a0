"""The `streamdeen` command line.

Each command is a module of this package with a settings class, `Arguments`, and a function, `run`.
The first line of the module's docstring is the command's summary in `--help`. A command that must
tell flags from variables and files also has `check_flags`, which gets and returns the parsed flags.

Only the requested command is imported, and a command that needs TensorFlow imports it inside `run`.
This lets help, errors in settings, `feed` and `tail` answer at once.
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

_COMMANDS = (
    "preview",
    "replay",
    "evaluate",
    "serve",
    "feed",
    "tail",
    "resend",
    "forget",
    "inspect",
    "fit",
    "simulate",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that `argv` names, and return the exit status.

    The status is 0 for success, 2 for a wrong setting and 1 for any other failure. As in a shell,
    it is 130 after Ctrl-C and 141 after a broken pipe.
    """
    startup.for_any_command()
    argv = sys.argv[1:] if argv is None else argv
    flags = vars(_build_parser(argv).parse_args(argv))
    command = _import_command(flags.pop("command"))
    # A generator, so that the other commands are imported only if there is a file to check.
    known_keys = (
        name for each in _COMMANDS for name in _import_command(each).Arguments.model_fields
    )
    logs.configure()
    try:
        flags = getattr(command, "check_flags", dict)(flags)
        command.run(options.resolve(command.Arguments, flags, os.environ, known_keys))
        sys.stdout.flush()
    except StreamdeenError as error:
        print(f"streamdeen: {printable(str(error))}", file=sys.stderr)
        return 2 if isinstance(error, SettingsError) else 1
    except BrokenPipeError:
        # The reader has gone, as under `| head`. Discard the rest of the output, or Python would
        # complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    return 0


def _import_command(name: str) -> ModuleType:
    return import_module(f"{__name__}.{name}")


def _build_parser(argv: Sequence[str]) -> argparse.ArgumentParser:
    """Build a parser that lists every command, but imports only those that `argv` mentions."""
    parser = argparse.ArgumentParser(
        prog="streamdeen",
        description="Link prediction for streams of events: forecast who will interact next in a "
        "growing network.",
        epilog="`streamdeen COMMAND --help` lists the options of a command.",
    )
    parser.add_argument("--version", action="version", version=version("streamdeen"))
    commands = parser.add_subparsers(
        title="commands", dest="command", required=True, metavar="COMMAND"
    )
    for name in _COMMANDS:
        summary = pydoc.synopsis(str(Path(__file__).with_name(f"{name}.py")))
        subparser = commands.add_parser(
            name, help=summary, description=summary, allow_abbrev=False, add_help=False
        )
        if name in argv:
            command = _import_command(name)
            options.add_flags(subparser, command.Arguments, getattr(command, "MOST_USED", ()))
    return parser
