"""Match the blend's stored weights to this release's features, by their names.

A checkpoint lists the features in the order of its weights. So a release may add a feature, or
change their order, without a new format.
"""

from collections.abc import Sequence

import numpy as np

from streamdeen.errors import NewerReleaseError
from streamdeen.forecast.blend import Blend
from streamdeen.forecast.features.builder import feature_names, prior_blend
from streamdeen.pipeline.updater import Snapshot


def names_of(snapshot: Snapshot) -> list[str]:
    """Return the name of each weight that this release gives to the snapshot's networks."""
    return feature_names(directed=snapshot.settings.ordered)


def matched(snapshot: Snapshot, stored: Sequence[str]) -> Snapshot:
    """Return a snapshot whose weights had the names `stored`, with the weights of `names_of`.

    A feature that it lacks starts at zero, so that the state still gives the forecast that it
    holds, and is as uncertain as in the prior.
    """
    names = names_of(snapshot)
    if list(stored) == names:
        return snapshot
    if unknown := [name for name in stored if name not in names]:
        raise NewerReleaseError("it", f"this release does not have its feature {unknown[0]!r}")
    places = [names.index(name) for name in stored]
    prior = prior_blend(directed=snapshot.settings.ordered)

    def widened(blend: Blend) -> Blend:
        heads = []
        for head, first in zip(blend, prior, strict=True):
            mean, precision = np.zeros(len(names)), first.precision.copy()
            mean[places], precision[np.ix_(places, places)] = head.mean, head.precision
            heads.append(head._replace(mean=mean, precision=precision))
        return Blend(*heads)

    networks = snapshot.networks.items()
    return snapshot._replace(
        networks={name: each._replace(blend=widened(each.blend)) for name, each in networks}
    )
