"""The short random walks between the ends of a pair, as features of the blend.

`forecast.walks` follows the walks while the candidates are chosen, so a candidate carries their
results.
"""

import numpy as np

from streamdeen.arrays.kernels import half_logs, lean_kernel
from streamdeen.forecast.features import Feature, of_component
from streamdeen.forecast.walks import WALK_NAMES, WALKS

_OF_EACH_WALK = [
    Feature(name, "shared_partners" if name.endswith("2_steps") else "longer_paths", prior=0.07)
    for name in WALK_NAMES
]
WALK_FEATURES = (
    *of_component("walk", _OF_EACH_WALK),  # the probability that it ends at the target
    *of_component("walk_lift", _OF_EACH_WALK),  # the same, relative to a walk from anywhere
    Feature("reach.any_walk", "longer_paths"),
)
_LIFT, _REACHED = WALKS, 2 * WALKS

_WALK_UNIT = 1e-4
_IF_REACHED = np.float32(4)
"""The value of `reach.any_walk` for a pair that some walk joins, which is otherwise zero.

In a large network nearly no pair is joined, and those that are have far better odds. Without this
feature the weights of the walks would have to span that gap, and be too steep among the joined.
"""


@lean_kernel
def fill_walk_features(
    stationary: np.ndarray, walks: np.ndarray, first: int, dst: np.ndarray, features: np.ndarray
) -> None:
    """Write the features of the pairs with these targets: [feature, pair].

    Their `walks` begin at the column `first`. For `stationary`, see `graph.Graphs`.
    """
    for kind in range(WALKS):
        reached = walks[kind, first : first + len(dst)]
        anywhere = stationary[kind * len(stationary) // WALKS]
        walk, lift = features[kind, : len(dst)], features[_LIFT + kind, : len(dst)]
        for pair in range(len(dst)):
            walk[pair] = reached[pair] * np.float32(1 / _WALK_UNIT)
            lift[pair] = reached[pair] / anywhere[np.uint32(dst[pair])]
        half_logs(walk, 1.0)
        half_logs(lift, 1.0)
    for pair in range(len(dst)):
        total = np.float32(0)
        for kind in range(WALKS):
            total += walks[kind, first + pair]
        features[_REACHED, pair] = _IF_REACHED * np.float32(total > 0)
