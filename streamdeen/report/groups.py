"""The report's section on groups: their sizes over time, and the flows between them."""

from collections import Counter

import numpy as np

from streamdeen.forecast.groups.state import NONE
from streamdeen.pipeline.memberships import GroupView
from streamdeen.report import charts, markup
from streamdeen.report.markup import Html, counted, figure, ids, keyed, section, table, tag
from streamdeen.report.sections import span
from streamdeen.report.series import GroupRecord, NetworkRecord, Periods, TimeSeries
from streamdeen.settings import Settings

_POINTS, _FLOW_POINTS, _CHANGES_LISTED, _LEADERS = 80, 30, 10, 3


def groups_section(record: NetworkRecord, settings: Settings) -> Html:
    """Build the section. The groups that had most members get a colour, and the rest share one."""
    series, groups = record.series(), record.groups
    numbers = sorted(groups.largest(len(markup.COMMUNITIES)))
    colours = dict(zip(map(str, numbers), markup.COMMUNITIES, strict=False))
    sizes = np.array([[each.get(number, 0) for each in groups.sizes] for number in numbers])
    if (rest := series.vertices - sizes.sum(axis=0)).any():
        sizes, colours["others"] = np.vstack([sizes, rest]), markup.PLAIN

    periods = Periods(series.starts, series.grid, _POINTS)
    plot = charts.stacked_counts(
        periods, zip(map(periods.latest, sizes), colours.values(), strict=True)
    )
    last = GroupView(record.latest.name, record.network, settings).groups_message()["groups"]
    leaders = {str(each["group"]): each["leaders"][:_LEADERS] for each in last}
    rows = [
        [keyed(label, colour), ids(leaders.get(label, ())), f"{own[-1]:,}"]
        for (label, colour), own in zip(colours.items(), sizes, strict=True)
    ]
    return section(
        "Groups over time",
        f"A group's vertices mostly meet each other. There were {counted(groups.moved, 'move')} of "
        f"a vertex from one to another, and {counted(len(last), 'group')} at the end.",
        figure("Vertices in each group", plot),
        figure("The largest", table(["group", "most active", "at the end"], rows, text_columns=2)),
        _flows(groups, series, numbers, sizes, colours),
        _changes(groups, series, colours),
    )


def _flows(
    groups: GroupRecord,
    series: TimeSeries,
    numbers: list[int],
    sizes: np.ndarray,
    colours: dict[str, str],
) -> Html:
    """Chart each group as a lane, with a strand for the vertices that went to another."""
    periods = Periods(series.starts, series.grid, _FLOW_POINTS)
    lane_of = {number: lane for lane, number in enumerate(numbers)}
    strands = Counter[tuple[int, int, int]]()
    for period, flows in zip(periods.period_of, groups.flows, strict=True):
        for origin, destination, vertices in flows:
            one, other = (lane_of.get(each, len(numbers)) for each in (origin, destination))
            if one != other:
                strands[period, one, other] += vertices
    plot = charts.flows(periods, colours, [*map(periods.latest, sizes)], strands)
    note = "Thickness shows the number of vertices. A strand has the colour of the group it leaves."
    note += f" It pools {periods.windows:,} windows." if periods.windows > 1 else ""
    return figure("Flows between groups", plot, note=note)


def _changes(groups: GroupRecord, series: TimeSeries, colours: dict[str, str]) -> Html:
    """List the largest changes, in the order of time."""

    def named(number: int) -> str:
        return "" if number == NONE else keyed(str(number), colours.get(str(number), markup.PLAIN))

    def when(window: int) -> str:
        start = int(series.starts[window])
        return span(start, series.grid.end_of(start), series.grid.timezone).partition(" to ")[0]

    rows = [
        [when(x.window), tag("span", named(x.group), f" {x.verb} ", named(x.other)), f"{x.size:,}"]
        for x in sorted(groups.changes[:_CHANGES_LISTED], key=lambda each: each.window)
    ]
    listed = table(["window from", "change", "vertices"], rows, text_columns=2)
    nothing = tag("p.note", "After the first window, no group was born, merged, split or ended.")
    return figure("The largest changes", listed if rows else nothing)
