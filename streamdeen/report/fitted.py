"""What a report shows of a batch fit."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamdeen.api.batch import Fit
from streamdeen.api.fit_settings import FitSettings
from streamdeen.report.course import Course, Link

BUSIEST = 100
"""Pairs are sought among this many of the last window's vertices."""
_LEADERS = 5
_LINKS = 10


def course_of(fit: Fit, settings: FitSettings) -> Course:
    """Each edge counts for its likeliest community."""
    edges, births = fit.edges(), fit.births()
    starts, new = births["window_start"].to_numpy(), births["new_vertices"].to_numpy()
    counts = np.zeros((len(starts), settings.communities), int)
    window = np.searchsorted(starts, edges["window_start"].to_numpy())
    np.add.at(counts, (window, edges["community"].to_numpy()), 1)
    leaders = {
        number: _busiest(edges.filter(pc.field("community") == number), _LEADERS).to_pylist()
        for number in range(settings.communities)
    }
    pairs = counts.sum(axis=1)
    shares = counts / pairs[:, None]
    return Course(settings.window, starts, pairs, new.cumsum(), new, shares, leaders)


def likeliest(fit: Fit, *, directed: bool) -> tuple[list[Link], list[Link]]:
    """In the last window: of the pairs that met in it, and of those that did not."""
    edges = fit.edges()
    edges = edges.filter(pc.field("window_start") == pc.max(edges["window_start"]))
    names = _busiest(edges, BUSIEST)
    edges = edges.filter(pc.field("src").isin(names) & pc.field("dst").isin(names))
    met = np.zeros((len(names), len(names)), bool)
    met[tuple(pc.index_in(edges[end], names).to_numpy() for end in ("src", "dst"))] = True
    src, dst = np.nonzero(
        ~np.eye(len(met), dtype=bool) if directed else ~np.tri(len(met), dtype=bool)
    )
    seen = (met if directed else met | met.T)[src, dst]

    pairs = pa.table({"src": names.take(src), "dst": names.take(dst)})
    pairs = pairs.append_column("p", [fit.score(*pairs.columns)])

    def best(rows: np.ndarray) -> list[Link]:
        ranked = pairs.filter(rows).sort_by([("p", "descending")])
        return [Link(**row) for row in ranked[:_LINKS].to_pylist()]

    return best(seen), best(~seen)


def _busiest(edges: pa.Table, limit: int) -> pa.Array:
    ends = pa.chunked_array([*edges["src"].chunks, *edges["dst"].chunks], edges["src"].type)
    return pc.value_counts(ends).sort("descending", by="counts").field("values")[:limit]
