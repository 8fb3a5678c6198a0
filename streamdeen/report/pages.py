"""The page of each command."""

from collections.abc import Iterable, Iterator
from importlib.metadata import version

from streamdeen.api.batch import Fit
from streamdeen.api.fit_settings import FitSettings
from streamdeen.evaluation.backtest import WARM_UP
from streamdeen.report import sections
from streamdeen.report.markup import CSS, Html, counted, ids, percent, section, table, tag
from streamdeen.report.sections import calibration, comparison, over_time, tiles
from streamdeen.report.series import BUSIEST, Figures, Record, Recorder, likeliest, series_of
from streamdeen.settings import Settings, format_duration

_DRAWN, _LISTED = 4, 50
_HEAD = (
    '<!doctype html><html lang="en"><head><meta charset="utf-8">'
    '<meta name="viewport" content="width=device-width,initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none';style-src 'unsafe-inline'\">"
)


def replay_page(source: str, recorder: Recorder) -> str:
    lead = "Each window was forecast from those before it, and then scored."
    return _page("replay", source, recorder.settings, lead, _networks(recorder, None))


def evaluate_page(source: str, recorder: Recorder, pooled: Figures) -> str:
    lead = f"The first {WARM_UP:.0%} of the windows with events are learned from and not scored."
    return _page("evaluate", source, recorder.settings, lead, _networks(recorder, pooled))


def fit_page(source: str, fit: Fit, settings: FitSettings) -> str:
    series, directed = series_of(fit, settings), settings.directed
    seen, unseen = likeliest(fit, directed=directed)
    last = sections.span(series.end - series.width, series.end)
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
            sections.links("Pairs that met in it", seen, ordered=directed),
            sections.links("Pairs that did not", unseen, ordered=directed),
        ),
    ]
    lead = (
        f"{sections.span(series.start, series.end)}. All windows were fitted at once, "
        "so this describes a history and measures no accuracy."
    )
    return _page("fit", source, settings, lead, parts)


def _networks(recorder: Recorder, pooled: Figures | None) -> Iterator[Html]:
    records, settings = recorder.records(), recorder.settings
    if not records:
        yield section("Nothing to show", "No window with events between two vertices has closed.")
    elif len(records) == 1:
        yield from _network(records[0], pooled or records[0].figures(), settings)
    else:
        if pooled:
            lead = "Each method's figures, pooled over the scored windows of every network."
            yield section("All networks together", lead, comparison(pooled))
        yield _overview(records, settings)
        for place, record in enumerate(records[:_DRAWN]):
            yield tag("h2", "Network ", tag("bdi", record.latest.name), id=f"network-{place}")
            yield from _network(record, record.figures(), settings)


def _overview(records: list[Record], settings: Settings) -> Html:
    rows = []
    for place, record in enumerate(records[:_LISTED]):
        name, ours = ids([record.latest.name]), record.figures().get(settings.scorer, {})
        counts = (len(record.latest.publication.ids), record.events, len(record.scored))
        rows.append(
            [
                tag("a", name, href=f"#network-{place}") if place < _DRAWN else name,
                *(f"{count:,}" for count in counts),
                *(percent(ours.get(key)) for key in ("recall", "new_recall")),
            ]
        )
    lead = "Those with most vertices come first."
    lead += f" The first {_DRAWN} are drawn below." if len(records) > _DRAWN else ""
    lead += f" Only {_LISTED} are listed." if len(records) > _LISTED else ""
    heads = ["network", "vertices", "events", "scored windows", "recall", "new-link recall"]
    return section(counted(len(records), "network"), lead, table(heads, rows))


def _network(record: Record, figures: Figures, settings: Settings) -> Iterator[Html]:
    series, total = record.series(), record.totals.get(settings.scorer)
    sizes = sections.size_tiles(series, "Events", record.events)
    yield tag("p.lead", f"Windows from {sections.span(series.start, series.end)}, UTC.")
    if total and total.pairs:
        yield tag("div.tiles", *tiles(figures, settings.top_k), *sizes)
        yield over_time(record, figures, settings)
        yield calibration(total)
    else:
        yield tag("div.tiles", *sizes)
        reason = "It takes a scored window with a link between two vertices that were known before."
        yield section("No accuracy to show", reason)
    yield sections.growth(series, record.births())
    lead = "The weight that the model gave each community, once it had seen the window."
    yield sections.communities(series, lead, "leaders in its busiest window")
    yield _forecast(record, settings)


def _forecast(record: Record, settings: Settings) -> Html:
    start, newcomers = record.latest.start, record.latest.publication.newcomers
    (links, new_links), (low, high) = record.likeliest(), newcomers.interval
    return section(
        f"Forecast for {sections.span(start, start + settings.window)}",
        f"The chance of at least one event in the window after the last. It is expected to bring "
        f"{newcomers.expected:,.1f} new vertices ({low:,} to {high:,}).",
        sections.links("Likeliest links", links, ordered=settings.ordered),
        sections.links("Likeliest new links", new_links, ordered=settings.ordered),
    )


def _page(
    command: str, source: str, settings: Settings | FitSettings, lead: str, parts: Iterable[Html]
) -> str:
    width = format_duration(settings.window)
    shown = {*Settings.model_fields, *FitSettings.model_fields}
    values = settings.model_dump(include=shown, exclude_none=True) | {"window": width}
    spelled = ", ".join(f"{name}={str(value).lower()}" for name, value in values.items())
    main = tag(
        "main",
        tag("p.command", f"streamdeen {command} \N{MIDDLE DOT} windows of {width}"),
        tag("h1", source),
        tag("p.lead", lead),
        *parts,
        tag("footer", f"streamdeen {version('streamdeen')}. Times are UTC. Settings: {spelled}."),
    )
    title = tag("title", f"{source}: streamdeen {command}")
    return f"{_HEAD}{title}{tag('style', Html(CSS))}</head><body>{main}</body></html>\n"
