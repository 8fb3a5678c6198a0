"""HTML from parts. A plain string is always text, so an id cannot become markup."""

from collections.abc import Iterable, Sequence
from html import escape

from streamdeen.text import printable


class Html(str):
    """Markup that needs no escaping."""


def joined(parts: Iterable[str]) -> Html:
    return Html("".join(x if isinstance(x, Html) else escape(printable(x)) for x in parts))


def tag(name: str, *children: str, **attributes: str) -> Html:
    """As in CSS, "p.note" is a `p` of the class `note`."""
    name, *classes = name.split(".")
    attributes |= {"class": " ".join(classes)} if classes else {}
    spelled = "".join(f' {key}="{escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{spelled}>{joined(children)}</{name}>")


def table(heads: Sequence[str], rows: Iterable[Sequence[str]], *, words: int = 1) -> Html:
    """The first `words` columns are aligned as text, and the rest as numbers."""

    def row(kind: str, cells: Sequence[str]) -> Html:
        kinds = [kind] * words + [f"{kind}.number"] * (len(cells) - words)
        return tag("tr", *map(tag, kinds, cells))

    body = tag("tbody", *(row("td", cells) for cells in rows))
    return tag("div.table", tag("table", tag("thead", row("th", heads)), body))


def section(title: str, lead: str, *parts: Html) -> Html:
    """Its parts stand two abreast where there is room."""
    return tag("section", tag("h3", title), tag("p.lead", lead), tag("div.parts", *parts))


def figure(title: str, *content: Html, note: str = "") -> Html:
    return tag("figure", tag("figcaption", title), *content, tag("p.note", note) if note else "")


def tile(label: str, value: str, remark: str) -> Html:
    return tag("div.tile", tag("span", label), tag("strong", value), tag("span", remark))


def keyed(label: str, colour: str) -> Html:
    """A label with the colour that it has in a chart."""
    return tag("span.key", tag("i", style=f"background:{colour}"), label)


def legend(colours: dict[str, str]) -> Html:
    return tag("div.legend", *map(keyed, colours, colours.values()))


def ids(names: Iterable[str]) -> Html:
    """Each is set apart, so that neither a comma nor right-to-left script blurs its ends.

    The style sheet cuts a long one short, and its title shows it whole.
    """
    return Html(" ".join(tag("bdi", name, title=printable(name)) for name in names))


def percent(value: float | None, digits: int = 1) -> str:
    return "\N{EN DASH}" if value is None else f"{value:.{digits}%}"


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"
