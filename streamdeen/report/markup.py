"""Build the report's HTML from parts, and define its colours and style sheet.

A plain `str` is always escaped, and only an `Html` is inserted as it is. An id from the user's data
therefore cannot become markup.
"""

from collections.abc import Iterable, Sequence
from html import escape

from streamdeen.text import printable

INK, MUTED, RULE, WASH = "#1b2330", "#5c6777", "#e4e8ee", "#edf0f5"
ACCENT, BAND, PLAIN = "#1d5fd1", "#c9dbf8", "#c3cad4"
BASELINES = ("#8a5cd0", "#14957d", "#e08a1e", "#d1477a", "#6f7a89")
COMMUNITIES = (
    *("#3b6fd0", "#f0a03c", "#2fa58b", "#e0625a", "#8f6bd0"),
    *("#7cc0ea", "#a3733f", "#ee9cc4", "#9cc653", "#2b4468"),
)

CSS = f"""
*{{box-sizing:border-box}}
body{{margin:0;background:#f4f6f9;color:{INK};
font:15px/1.5 system-ui,-apple-system,"Segoe UI",Roboto,sans-serif}}
main{{max-width:1160px;margin:auto;padding:28px clamp(10px,3vw,28px)}}
h1{{margin:0;font-size:28px;line-height:1.25}}
h2{{margin:36px 0 0;font-size:22px}}
h3{{margin:0;font-size:18px}}
h1,h2,bdi,footer{{overflow-wrap:anywhere}}
p{{margin:2px 0 0}}
a{{color:{ACCENT}}}
.command{{color:{ACCENT};font-weight:600}}
.lead,.note,footer,.tile span,th{{color:{MUTED}}}
.lead{{font-size:14px}}
.note,footer,.tile span,.legend{{font-size:13px}}
.note{{margin-top:6px}}
footer{{margin-top:20px}}
section,.tile{{background:#fff;border:1px solid {RULE};border-radius:10px}}
section{{margin-top:14px;padding:18px clamp(12px,2vw,22px);break-inside:avoid}}
.tiles{{display:grid;grid-template-columns:repeat(auto-fit,minmax(160px,1fr));gap:14px;
margin-top:16px}}
.tile{{display:grid;align-content:start;padding:12px 16px}}
.tile strong{{font-size:28px;line-height:1.3}}
.parts{{display:grid;grid-template-columns:1fr 1fr;gap:0 36px}}
.parts>*,.wide>figure{{min-width:0;margin:14px 0 0}}
.parts>.table,.wide{{grid-column:1/-1}}
@media(max-width:760px){{.parts{{grid-template-columns:1fr}}}}
figcaption{{margin-bottom:4px;font-size:14px;font-weight:600}}
svg{{display:block;width:100%;height:auto;stroke-linejoin:round}}
svg text{{font-size:11px;fill:{MUTED}}}
.legend{{display:flex;flex-wrap:wrap;gap:0 16px;justify-content:center}}
.words{{display:block;min-width:18em;overflow-wrap:anywhere;unicode-bidi:plaintext}}
.key,td .note{{white-space:nowrap}}
.key i{{display:inline-block;width:11px;height:11px;margin-right:7px;border-radius:3px}}
.table{{overflow-x:auto}}
table{{width:100%;border-collapse:collapse;font-size:13.5px}}
th{{font-size:12.5px;font-weight:500;vertical-align:bottom}}
th,td{{padding:4px 12px 4px 0;border-bottom:1px solid {RULE};text-align:left}}
tbody tr:last-child td{{border:0}}
.number{{padding:4px 0 4px 12px;text-align:right;font-variant-numeric:tabular-nums}}
td.number{{white-space:nowrap}}
td bdi{{display:inline-block;max-width:min(14em,26vw);margin:1px 0;padding:0 5px;border-radius:4px;
background:{WASH};white-space:pre;overflow:hidden;text-overflow:ellipsis;vertical-align:middle}}
.bar{{display:inline-block;width:clamp(30px,9vw,110px);height:8px;margin-left:10px;
border-radius:4px;background:linear-gradient(90deg,{ACCENT} var(--p),{RULE} 0)}}
i,.bar{{print-color-adjust:exact}}
"""


class Html(str):
    """A string that is already markup, and is not escaped again."""


def joined(parts: Iterable[str]) -> Html:
    """Concatenate parts, escaping each that is not `Html`."""
    return Html("".join(x if isinstance(x, Html) else escape(printable(x)) for x in parts))


def tag(name: str, *children: str, **attributes: str) -> Html:
    """Build an element. As in CSS, the name "p.note" means a `p` of the class `note`."""
    name, *classes = name.split(".")
    attributes |= {"class": " ".join(classes)} if classes else {}
    attribute_text = "".join(f' {key}="{escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{attribute_text}>{joined(children)}</{name}>")


def table(headers: Sequence[str], rows: Iterable[Sequence[str]], *, text_columns: int = 1) -> Html:
    """Build a table whose first `text_columns` are aligned left, and the rest right as numbers."""

    def row(kind: str, cells: Sequence[str]) -> Html:
        kinds = [kind] * text_columns + [f"{kind}.number"] * (len(cells) - text_columns)
        return tag("tr", *map(tag, kinds, cells))

    body = tag("tbody", *(row("td", cells) for cells in rows))
    return tag("div.table", tag("table", tag("thead", row("th", headers)), body))


def section(title: str, lead: str, *parts: Html) -> Html:
    """Build a titled card with an opening sentence. Its parts form two columns if there is room."""
    return tag("section", tag("h3", title), tag("p.lead", lead), tag("div.parts", *parts))


def figure(title: str, *content: Html, note: str = "") -> Html:
    """Put a caption above a chart or a table, and an optional note below it."""
    return tag("figure", tag("figcaption", title), *content, tag("p.note", note) if note else "")


def tile(label: str, value: str, remark: str) -> Html:
    """Build a box for one headline number, with a label above it and a remark below."""
    return tag("div.tile", tag("span", label), tag("strong", value), tag("span", remark))


def keyed(label: str, colour: str) -> Html:
    """Put a swatch of colour before a label, to tie it to a line or an area in a chart."""
    return tag("span.key", tag("i", style=f"background:{colour}"), label)


def legend(colours: dict[str, str]) -> Html:
    """Build a chart's legend from a mapping of labels to colours."""
    return tag("div.legend", *map(keyed, colours, colours.values()))


def ids(names: Iterable[str]) -> Html:
    """Show each id in a box of its own, so that commas or right-to-left script cannot blur it.

    The style sheet truncates a long id, and its tooltip shows it whole.
    """
    return Html(" ".join(tag("bdi", name, title=printable(name)) for name in names))


def percent(value: float | None) -> str:
    """Format a fraction as a percentage, or as a dash if it is undefined.

    It is rounded as a fraction, so that its digits are those that the terminal shows.
    """
    return "\N{EN DASH}" if value is None else f"{round(float(value), 3):.1%}"


def counted(count: int, singular: str, plural: str = "") -> str:
    """Write a count with its noun, as in "1 window" or "1,200 windows"."""
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"
