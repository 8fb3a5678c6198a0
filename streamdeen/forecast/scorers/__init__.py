"""The scorers that the setting `scorer` chooses between. See `forecast.scorer.Scorer`."""

from streamdeen.forecast.network import Network
from streamdeen.forecast.scorer import Scorer
from streamdeen.forecast.scorers.blend import BlendScorer
from streamdeen.forecast.scorers.model import ModelScorer
from streamdeen.settings import Settings

SCORERS: dict[str, type[Scorer]] = {each.name: each for each in (BlendScorer, ModelScorer)}


def scorer_class(settings: Settings) -> type[Scorer]:
    """Return the kind of scorer that the settings choose."""
    return SCORERS[settings.scorer]


def scorer_for(network: Network, settings: Settings) -> Scorer:
    """Return the chosen scorer, for the network's next window."""
    return scorer_class(settings)(network, settings)
