"""A measured ratio beside its target."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from benchmarks.speed.turns import BASELINE
from benchmarks.tables import show


class Ratio(NamedTuple):
    what: str
    measured: str  # the figures that it comes from
    value: float
    bound: Literal["at least", "at most"]
    target: float

    @property
    def is_met(self) -> bool:
        return self.value >= self.target if self.bound == "at least" else self.value <= self.target


def speedup(what: str, seconds: float, baseline: float, target: float) -> Ratio:
    measured = f"{seconds:.3g} s against {baseline:.3g}"
    what = f"{what}: times faster than {BASELINE}"
    return Ratio(what, measured, baseline / seconds, "at least", target)


def slowdown(what: str, seconds: float, beside: float, target: float) -> Ratio:
    measured = f"{seconds:.3g} s against {beside:.3g}"
    return Ratio(what, measured, seconds / beside, "at most", target)


def show_ratios(title: str, ratios: Iterable[Ratio]) -> None:
    rows = [
        [
            *(each.what, each.measured, f"{each.value:.2f}", f"{each.bound} {each.target:g}"),
            "yes" if each.is_met else "no",
        ]
        for each in ratios
    ]
    show(title, ["what", "measured", "result", "target", "met"], rows)
