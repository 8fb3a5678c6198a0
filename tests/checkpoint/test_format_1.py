"""format-1.checkpoint was written by the first release, and every later one must open it whole.

It holds `teams(windows=5)` under `small()`, with four windows closed. Never write it again.
"""

import math
from pathlib import Path

import numpy as np

from streamdeen.checkpoint.store import Store, resume
from tests.support.streams import START, WIDTH, small


def test_a_checkpoint_of_format_1_opens_and_goes_on():
    _, checkpoint = Store(Path(__file__).parent).load(["format-1.checkpoint"])
    updater = resume(checkpoint, small())
    network = updater.networks["default"]
    assert checkpoint.bookmark["serve"]["offsets"] == {"0": 300}
    assert (updater.frontier, updater.held_events) == (START + 4 * WIDTH, 60)
    assert (len(network.ids), len(network.memory.keys), network.model.slots_seen) == (27, 156, 4)

    (update,) = updater.advance(math.inf)
    assert update.closing.score[:4] == (72, 72, 12, 12)
    ids, links = update.network.ids.to_pylist(), update.network.forecast.links
    likely = links.take(links.p > 0.2)
    assert np.mean([ids[a][0] == ids[b][0] for a, b in zip(*likely[:2], strict=True)]) == 1
