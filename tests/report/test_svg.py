import io
from xml.etree.ElementTree import fromstring

import pytest
from matplotlib import rc_context
from matplotlib.figure import Figure

from streamdeen.report.svg import inline_svg
from tests.report.reading import Page

LABEL = '<script>&amp; id="m0123456789" d="1.2345"'


@pytest.fixture(scope="module")
def chart():
    axes, file = Figure().add_subplot(), io.StringIO()
    axes.plot([0, 1, 2], [0, 1, 0], "o", color="#123456")
    axes.set_xlabel(LABEL)
    with rc_context({"svg.fonttype": "none"}):
        axes.figure.savefig(file, format="svg")
    return inline_svg(file.getvalue())


def test_text_stays_text_and_is_unchanged(chart):
    page = Page(chart)
    assert LABEL in page.text
    assert page.tags.keys() <= {"svg", "g", "path", "text"}


def test_a_chart_has_no_id_to_collide_and_refers_to_nothing(chart):
    page = Page(chart)
    assert page.ids == page.references == []
    assert "url(" not in chart


def test_each_marker_is_drawn_at_its_own_point(chart):
    markers = [path for path in fromstring(chart).iter("path") if "#123456" in path.get("style")]
    assert len({path.get("transform") for path in markers}) == len(markers) == 3
