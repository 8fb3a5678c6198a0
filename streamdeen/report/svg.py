"""Convert the SVG document that matplotlib writes into an element of an HTML page.

The document is parsed, and only its shapes and text are written out again. The result has no id
and no reference, so several charts can share a page without colliding, and none can load anything.
"""

from xml.etree.ElementTree import Element, fromstring

from streamdeen.report.markup import Html, joined, tag

_SVG = "{http://www.w3.org/2000/svg}"
_HREF = "{http://www.w3.org/1999/xlink}href"


def inline_svg(document: str) -> Html:
    """Return an `svg` element that draws `document`, and scales to the width of its container.

    Metadata, style sheets and clipping are dropped. The charts choose axes that hold all their
    data, so clipping would only cut the markers at their edges.
    """
    root = fromstring(document)
    markers = {f"#{path.get('id')}": path for path in root.iterfind(f".//{_SVG}defs/{_SVG}path")}
    return tag("svg", *(_convert(child, markers) for child in root), viewBox=root.attrib["viewBox"])


def _convert(element: Element, markers: dict[str, Element]) -> Html:
    """Return the markup for one element and its children, or nothing if it draws nothing."""
    kind = element.tag.removeprefix(_SVG)
    attributes = {
        key: element.attrib[key] for key in ("style", "transform") if key in element.attrib
    }
    if kind == "g":
        children = joined(_convert(child, markers) for child in element)
        return tag("g", children, **attributes) if attributes else children
    if kind == "path":
        return tag("path", d=_rounded(element.get("d", "")), **attributes)
    x, y = (_rounded(element.get(axis, "0")) for axis in "xy")
    if kind == "use":
        # Matplotlib defines a marker once and refers to it by id. Draw a copy of it instead.
        marker = markers[element.attrib[_HREF]]
        style = "; ".join(filter(None, (element.get("style"), marker.get("style"))))
        return tag(
            "path", d=_rounded(marker.attrib["d"]), transform=f"translate({x} {y})", style=style
        )
    if kind == "text":
        # The page's style sheet sets the font and the colour, so keep only the alignment.
        rules = (rule.strip() for rule in element.get("style", "").split(";"))
        attributes["style"] = "; ".join(rule for rule in rules if rule.startswith("text-anchor"))
        return tag("text", element.text or "", x=x, y=y, **attributes)
    return Html("")


def _rounded(coordinates: str) -> str:
    """Round the numbers of a path or a position to a tenth of a point, to keep the page small."""
    words = coordinates.split()
    return " ".join(word if word.isalpha() else f"{round(float(word), 1):g}" for word in words)
