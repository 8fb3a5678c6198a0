"""Match the stored weights of the blend and the live layer to this release's features, by name.

A checkpoint lists the features in the order of its weights. So a release may add a feature, or
change their order, without a new format.
"""

from collections.abc import Sequence

import numpy as np

from streamdeen.errors import NewerReleaseError
from streamdeen.forecast.blend import Blend
from streamdeen.forecast.features.builder import feature_names, prior_blend
from streamdeen.forecast.live import weights as live
from streamdeen.forecast.live.features import FEATURES
from streamdeen.forecast.network import Network
from streamdeen.pipeline.updater import Snapshot


def names_of(snapshot: Snapshot) -> list[str]:
    """Return the name of each weight that this release gives to the snapshot's networks."""
    return feature_names(directed=snapshot.settings.ordered)


def matched(snapshot: Snapshot, stored: Sequence[str]) -> Snapshot:
    """Return a snapshot whose weights had the names `stored`, with the weights of `names_of`.

    A feature that it lacks starts at zero, so that the state still gives the forecast that it
    holds, and is as uncertain as in the prior.
    """
    names, prior = names_of(snapshot), prior_blend(directed=snapshot.settings.ordered)
    live_names = [each.name for each in FEATURES]

    def of_network(network: Network) -> Network:
        if list(stored) != names:
            network = network._replace(blend=_widened(network.blend, prior, _places(stored, names)))
        if network.live and network.live.features != live_names:
            places = _places(network.live.features, live_names)
            network = network._replace(live=live.widened(network.live, live_names, places))
        return network

    return snapshot._replace(networks={x: of_network(y) for x, y in snapshot.networks.items()})


def _places(stored: Sequence[str], names: list[str]) -> list[int]:
    """Return where each stored feature stands among this release's."""
    if unknown := [name for name in stored if name not in names]:
        raise NewerReleaseError("it", f"this release does not have its feature {unknown[0]!r}")
    return [names.index(name) for name in stored]


def _widened(blend: Blend, prior: Blend, places: list[int]) -> Blend:
    heads = []
    for head, first in zip(blend, prior, strict=True):
        mean, precision = np.zeros_like(first.mean), first.precision.copy()
        mean[places], precision[np.ix_(places, places)] = head.mean, head.precision
        heads.append(head._replace(mean=mean, precision=precision))
    return Blend(*heads)
