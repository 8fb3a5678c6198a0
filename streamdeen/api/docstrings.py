"""List settings in the docstrings of the public API, so that each is described in one place."""

import inspect
import textwrap
from collections.abc import Callable
from typing import TypeVar

from streamdeen.settings import BaseSettings

Documented = TypeVar("Documented")


def lists_settings(*classes: type[BaseSettings]) -> Callable[[Documented], Documented]:
    """Make a decorator that replaces the line "{settings}" in a docstring with a parameter list.

    The list gives each field of the `classes` with its default and its description, which is
    the one that `--help` shows.
    """
    lines = []
    fields = {name: field for each in classes for name, field in each.model_fields.items()}
    for name, field in fields.items():
        lines.append(
            f"{name} : " + ("required" if field.is_required() else f"default {field.default!r}")
        )
        text = str(field.description)
        sentence = f"{text[0].upper()}{text[1:]}."
        lines += textwrap.wrap(sentence, 88, initial_indent="    ", subsequent_indent="    ")

    def decorate(documented: Documented) -> Documented:
        if documented.__doc__:  # Python drops docstrings under -OO.
            docstring = inspect.cleandoc(documented.__doc__)
            documented.__doc__ = docstring.replace("{settings}", "\n".join(lines))
        return documented

    return decorate
