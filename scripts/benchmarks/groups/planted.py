"""Streams with planted groups, some of which change at a known window."""

from typing import Literal, NamedTuple

import numpy as np

from streamdeen.stream.events import Events, make_events

WIDTH = 100
Change = Literal["move", "merge", "split", "birth"]


class Plan(NamedTuple):
    groups: int
    size: int  # of each group, on average
    degree: float  # a vertex's events in a window, on average
    noise: float  # the share of events whose target is drawn from everyone
    windows: int = 30
    change: Change | None = None
    after: int = 5  # how many more windows follow the change


def stream(plan: Plan, seed: int) -> tuple[Events, dict[str, int]]:
    """Return the events, and each vertex's group at the end. Vertices differ in their activity."""
    random, count = np.random.default_rng(seed), plan.groups * plan.size
    activity, groups = random.lognormal(0, 0.5, count), np.arange(count) % plan.groups
    activity /= activity.sum()
    ends, per_window = [], int(count * plan.degree / 2)
    for window in range(plan.windows + plan.after * bool(plan.change)):
        if window == plan.windows:
            groups = _changed(groups, plan, random)
        order = np.argsort(groups, kind="stable")
        mass = np.append(0, np.cumsum(activity[order]))
        borders = mass[np.append(0, np.cumsum(np.bincount(groups)))]
        src = random.choice(count, per_window, p=activity)
        is_noise = random.random(per_window) < plan.noise
        low, high = borders[groups[src]] * ~is_noise, np.maximum(borders[groups[src] + 1], is_noise)
        dst = order[np.minimum(mass.searchsorted(random.uniform(low, high), "right"), count) - 1]
        ends.append(np.array([src, dst, np.full(per_window, window * WIDTH)])[:, src != dst])
    src, dst, time = np.hstack(ends)
    events = make_events(src.astype(str).tolist(), dst.astype(str).tolist(), time.astype(float))
    return events, {str(vertex): group for vertex, group in enumerate(groups.tolist())}


def _changed(groups: np.ndarray, plan: Plan, random: np.random.Generator) -> np.ndarray:
    """A fifth move, or two groups merge, or one splits, or some of all groups form a new one."""
    draw = random.random(len(groups))
    other = (groups + random.integers(1, plan.groups, len(groups))) % plan.groups
    return {
        "move": np.where(draw < 0.2, other, groups),
        "merge": np.where(groups == 1, 0, groups),
        "split": np.where((groups == 0) & (draw < 0.5), plan.groups, groups),
        "birth": np.where(draw < 1 / (plan.groups + 1), plan.groups, groups),
    }[plan.change or ""]
