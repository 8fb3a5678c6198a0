"""Let the blend, the level and the calibrations learn from how the last forecast fared."""

import numpy as np

from streamdeen.forecast import accuracy, blend, calibration, floods, level
from streamdeen.forecast.calibration import Calibration, Calibrations
from streamdeen.forecast.level import Level
from streamdeen.forecast.predict import Links
from streamdeen.pipeline import state
from streamdeen.pipeline.quiet import WorkingSet
from streamdeen.pipeline.state import Network
from streamdeen.settings import Settings
from streamdeen.stream.pairs import Pairs

_LARGEST_LEVEL_ERROR, _WINDOWS_TO_SETTLE = 2.0, 30
"""The calibration sees up to this much of a window's error in level, as a shift of the logits.

That lets it remove a bias that lasts. The large errors of a young network do not last, so the
bound starts at zero and rises over this many windows.
"""


def with_outcome(
    network: Network, before: Network, working_set: WorkingSet, happened: Pairs, settings: Settings
) -> tuple[Network, int]:
    """Return `network` with what was learned, and the number of targets that were flooded.

    The forecast is that of the state `before`, and was made on `working_set`.
    """
    sources, links, _ = before.forecast
    # Forgetting can leave a network with no possible pair, and so with nothing to learn from.
    if settings.scorer == "model" or not len(links.p):
        return network, 0
    random = np.random.default_rng([settings.seed, before.model.slots_seen, 1])
    examples = working_set.examples(happened, random)
    flooded, targets = floods.observe(
        before.floods, before.memory, happened, sources, links.dst, links.p
    )
    if len(flooded.targets):
        links = links.take(flooded.rates_of(*links[:2], directed=settings.ordered) == 0)
    came_true = accuracy.came_true(links, happened)
    surging = floods.is_of_surge(before.memory.standing(), links.src, links.dst)
    new_level, ordinary = _from_ordinary_links(
        before, links.take(~surging), came_true[~surging], settings
    )
    if before.volume.windows == 1:
        share_of_pairs = len(before.memory.keys) / len(happened.src)
        first_middle = before.volume.end - settings.grid.width // 2
        new_level = level.with_unforecast_window(new_level, share_of_pairs, first_middle)
    of_surges = before.calibrations.of_surges
    logits = calibration.uncorrected(of_surges, links.p[surging])
    learned = network._replace(
        blend=blend.learn(before.blend, state.first_blend(settings), examples),
        level=new_level,
        calibrations=Calibrations(
            ordinary, calibration.observe(of_surges, logits, came_true[surging])
        ),
        floods=flooded,
    )
    return learned, targets


def _from_ordinary_links(
    before: Network, links: Links, came_true: np.ndarray, settings: Settings
) -> tuple[Level, Calibration]:
    """Return the level and the calibration after the links of neither a surge nor a flood."""
    ordinary, old_level = before.calibrations.ordinary, before.level
    logits = calibration.uncorrected(ordinary, links.p).astype(np.float32)
    middle = state.middle_of_forecast(before, settings)
    new_level = level.observe(old_level, logits - old_level.shift, links.dst, came_true, middle)
    if not old_level.windows:  # a forecast whose level was not set is no guide to those that follow
        return new_level, calibration.no_calibrations().ordinary
    error = level.shift_for(logits, came_true.sum() + 0.5)
    seen = _LARGEST_LEVEL_ERROR * min(old_level.windows / _WINDOWS_TO_SETTLE, 1)
    unseen = error - min(max(error, -seen), seen)
    return new_level, calibration.observe(ordinary, logits + unseen, came_true)
