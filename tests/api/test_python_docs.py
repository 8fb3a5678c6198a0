import doctest
import inspect
import pydoc
from pathlib import Path

import pytest

import streamdeen
from streamdeen.api.fit_settings import FitSettings
from streamdeen.settings import Settings


def test_the_documented_example():
    page = Path(__file__).parents[2] / "docs/reference/python.md"
    failed, attempted = doctest.testfile(str(page), module_relative=False)
    assert failed == 0
    assert attempted >= 7


@pytest.mark.parametrize("name", streamdeen.__all__)
def test_the_example_in_each_public_docstring(name):
    docstring = inspect.getdoc(getattr(streamdeen, name))
    example = doctest.DocTestParser().get_doctest(docstring, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert failed == 0 < attempted


@pytest.mark.parametrize(("name", "settings"), [("Forecaster", Settings), ("fit", FitSettings)])
def test_help_shows_every_setting_with_its_default(name, settings):
    shown = pydoc.render_doc(getattr(streamdeen, name))
    for setting, field in settings.model_fields.items():
        default = "required" if field.is_required() else f"default {field.default!r}"
        assert f" {setting} : {default}\n" in shown


def test_the_docstring_of_a_fit_lists_every_public_attribute():
    public = [name for name in vars(streamdeen.Fit) if not name.startswith("_")]
    assert public
    assert all(f"\n{name}(" in inspect.getdoc(streamdeen.Fit) for name in public)
