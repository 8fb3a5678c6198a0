"""Assemble the HTML report of `replay`, `evaluate` or `fit`.

A page is one file that needs no other. It has no script, and its content security policy forbids it
to load anything. In each function, `source` is the name of the input, for the heading.
"""

from collections.abc import Iterable, Iterator
from importlib.metadata import version
from typing import TYPE_CHECKING

from streamdeen.api.fit_settings import FitSettings
from streamdeen.evaluation.backtest import WARM_UP
from streamdeen.report import sections
from streamdeen.report.groups import groups_section
from streamdeen.report.markup import CSS, Html, counted, ids, percent, section, table, tag
from streamdeen.report.series import (
    BUSIEST,
    Figures,
    NetworkRecord,
    Recorder,
    likeliest_pairs,
    series_of_fit,
)
from streamdeen.settings import Settings, describe, format_duration

if TYPE_CHECKING:  # it needs all of TensorFlow, which is slow to import
    from streamdeen.api.batch import Fit

_NETWORKS_DRAWN, _NETWORKS_LISTED = 4, 50
_HEAD = (
    '<!doctype html><html lang="en"><head><meta charset="utf-8">'
    '<meta name="viewport" content="width=device-width,initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none';style-src 'unsafe-inline'\">"
)


def replay_page(source: str, recorder: Recorder) -> str:
    """Return the report of a replay."""
    lead = "Each window was forecast from those before it, and then scored."
    return _page("replay", source, recorder.settings, lead, _all_sections(recorder, None))


def evaluate_page(source: str, recorder: Recorder, pooled: Figures) -> str:
    """Return the report of a backtest. `pooled` holds the metrics of all networks together."""
    lead = f"The first {WARM_UP:.0%} of the windows with events are learned from and not scored."
    return _page("evaluate", source, recorder.settings, lead, _all_sections(recorder, pooled))


def fit_page(source: str, fit: "Fit", settings: FitSettings) -> str:
    """Return the report of a batch fit, which describes the history and measures no accuracy."""
    series, directed = series_of_fit(fit, settings), settings.directed
    met, not_met = likeliest_pairs(fit, directed=directed)
    last = sections.span(int(series.starts[-1]), series.end, settings.timezone)
    parts = [
        tag("div.tiles", *sections.size_tiles(series, "Edges", series.pairs.sum())),
        sections.communities(
            series, "Each edge counts for its likeliest community.", "vertices with most edges"
        ),
        sections.growth(series),
        section(
            "Likeliest pairs of the last window",
            f"The chance of an event, were {last} drawn "
            f"again, among that window's busiest vertices (at most {BUSIEST}). "
            "The fit has seen the window, so this fills in gaps and is no forecast.",
            sections.links("Pairs that met in it", met, ordered=directed),
            sections.links("Pairs that did not", not_met, ordered=directed),
        ),
    ]
    lead = (
        f"{sections.span(series.start, series.end, settings.timezone)}. "
        "All windows were fitted at once, so this describes a history and measures no accuracy."
    )
    return _page("fit", source, settings, lead, parts)


def _all_sections(recorder: Recorder, pooled: Figures | None) -> Iterator[Html]:
    """Yield the sections of a replay or a backtest.

    With several networks, an overview comes first, and only the largest get sections of their own.
    """
    records, settings = recorder.records(), recorder.settings
    if not records:
        yield section("Nothing to show", "No window with events between two vertices has closed.")
    elif len(records) == 1:
        yield from _network_sections(records[0], pooled or records[0].figures(), settings)
    else:
        if pooled:
            lead = "Each method's figures, pooled over the scored windows of every network."
            yield section("All networks together", lead, sections.comparison(pooled))
        yield _overview_section(records, settings)
        for index, record in enumerate(records[:_NETWORKS_DRAWN]):
            yield tag("h2", "Network ", tag("bdi", record.latest.name), id=f"network-{index}")
            yield from _network_sections(record, record.figures(), settings)


def _overview_section(records: list[NetworkRecord], settings: Settings) -> Html:
    """Build a table of the networks, with links to those that have sections of their own."""
    rows = []
    for index, record in enumerate(records[:_NETWORKS_LISTED]):
        name, ours = ids([record.latest.name]), record.figures().get(settings.scorer, {})
        counts = (len(record.latest.publication.ids), record.events, len(record.scored))
        rows.append(
            [
                tag("a", name, href=f"#network-{index}") if index < _NETWORKS_DRAWN else name,
                *(f"{count:,}" for count in counts),
                *(percent(ours.get(key)) for key in ("recall", "new_recall")),
            ]
        )
    lead = "Those with most vertices come first."
    lead += (
        f" The first {_NETWORKS_DRAWN} are drawn below." if len(records) > _NETWORKS_DRAWN else ""
    )
    lead += f" Only {_NETWORKS_LISTED} are listed." if len(records) > _NETWORKS_LISTED else ""
    headers = ["network", "vertices", "events", "scored windows", "recall", "new-link recall"]
    return section(counted(len(records), "network"), lead, table(headers, rows))


def _network_sections(
    record: NetworkRecord, figures: Figures, settings: Settings
) -> Iterator[Html]:
    """Yield one network's sections: accuracy, surprises, growth, groups and forecast."""
    series, total = record.series(), record.totals.get(settings.scorer)
    sizes = sections.size_tiles(series, "Events", record.events)
    whole = sections.span(series.start, series.end, settings.timezone)
    yield tag("p.lead", f"Windows from {whole}, {settings.timezone}.")
    if total and total.pairs:
        yield tag("div.tiles", *sections.accuracy_tiles(figures, settings.top_k), *sizes)
        yield sections.accuracy_over_time(record, figures, settings)
        yield sections.calibration(total)
    else:
        yield tag("div.tiles", *sizes)
        reason = "It takes a scored window with a link between two vertices that were known before."
        yield section("No accuracy to show", reason)
    if record.next_scores:
        yield sections.next_partner(record.next_scores, settings)
    if settings.surprise_rate is not None:
        yield sections.surprises(record.surprises, settings)
    yield sections.growth(series, record.births())
    yield groups_section(record, settings)
    lead = "The weight that the model gave each community, once it had seen the window."
    yield sections.communities(series, lead, "leaders in its busiest window")
    yield _forecast_section(record, settings)


def _forecast_section(record: NetworkRecord, settings: Settings) -> Html:
    """Build the section on the forecast for the window after the last."""
    start, newcomers = record.latest.start, record.latest.publication.newcomers
    (links, new_links), (low, high) = record.likeliest_links(), newcomers.interval
    return section(
        f"Forecast for {sections.span(start, settings.grid.end_of(start), settings.timezone)}",
        f"The chance of at least one event in the window after the last. It is expected to bring "
        f"{newcomers.expected:,.1f} new vertices ({low:,} to {high:,}).",
        sections.links("Likeliest links", links, ordered=settings.ordered),
        sections.links("Likeliest new links", new_links, ordered=settings.ordered),
    )


def _page(
    command: str, source: str, settings: Settings | FitSettings, lead: str, parts: Iterable[Html]
) -> str:
    """Wrap `parts` in a whole HTML document, with a heading and a footer of the settings."""
    width = format_duration(settings.window)
    shown = {*Settings.model_fields, *FitSettings.model_fields}
    values = describe(settings.model_dump(include=shown, exclude_none=True))
    main = tag(
        "main",
        tag("p.command", f"streamdeen {command} \N{MIDDLE DOT} windows of {width}"),
        tag("h1", source),
        tag("p.lead", lead),
        *parts,
        tag(
            "footer",
            f"streamdeen {version('streamdeen')}. Times are {settings.timezone}. "
            f"Settings: {values}.",
        ),
    )
    title = tag("title", f"{source}: streamdeen {command}")
    return f"{_HEAD}{title}{tag('style', Html(CSS))}</head><body>{main}</body></html>\n"
