"""The features that describe a candidate pair to the blend.

Each module is one component. It declares its features, and computes them:

    volume      how busy the window is expected to be
    models      what the paper's model and the two-sided one say of the pair
    walks       the short random walks between its ends
    profiles    what kind of vertex each end is, and whether they keep the same hours
    history     the decayed counters of the pair, of its reverse and of its ends

`builder` lists the components, and weighs their features. Counts and rates enter as logarithms, so
that one prior suits any stream. docs/contributing.md shows how to add a feature.
"""

from collections.abc import Iterable
from typing import NamedTuple


class Feature(NamedTuple):
    """All that the rest of the code needs to know of a feature."""

    name: str  # under which its weights are stored
    topic: str  # the one of `explain.TOPICS` that puts its effect into words
    prior: float = 0.0  # its weight before the blend has learned anything
    is_gauge: bool = True  # whether a high value shows that a pair is above typical in its topic


def of_component(component: str, features: Iterable[Feature]) -> list[Feature]:
    """Give features their full names, such as `profile.source_age`."""
    return [each._replace(name=f"{component}.{each.name}") for each in features]


def places(features: Iterable[Feature], *names: str) -> list[int]:
    """Return where these names stand among some features."""
    return list(map([each.name for each in features].index, names))
