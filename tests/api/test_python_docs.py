import doctest
from pathlib import Path


def test_the_documented_example():
    page = Path(__file__).parents[2] / "docs/reference/python.md"
    failed, attempted = doctest.testfile(str(page), module_relative=False)
    assert (failed, attempted) == (0, 7)
