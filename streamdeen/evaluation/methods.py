"""The methods that are compared, and how the lists of each fared in one window."""

import numpy as np

from streamdeen.evaluation.rivals import RIVALS, Rival
from streamdeen.forecast import scoring
from streamdeen.forecast.ranking import rank
from streamdeen.forecast.scorer import Scorer
from streamdeen.forecast.scoring import Score
from streamdeen.network.closing import Closing
from streamdeen.network.state import Network, scorer
from streamdeen.settings import Settings


def methods_of(network: Network, settings: Settings) -> dict[str, Scorer]:
    """The scorer in use comes first."""
    kinds = dict.fromkeys([settings.scorer, "model"])
    ours = {kind: scorer(network, settings.model_copy(update={"scorer": kind})) for kind in kinds}
    return ours | {rival.name: scorer(network, settings, rival) for rival in RIVALS}


def score_lists(methods: dict[str, Scorer], closing: Closing) -> dict[str, Score]:
    """The first method's lists were published, so the window has scored them already."""
    happened, (in_use, *others) = closing.happened, methods
    assert happened is not None
    assert closing.score is not None
    scores = {in_use: closing.score}
    for name in others:
        method, sources = methods[name], None
        if isinstance(method, Rival):  # no probabilities to check, so silent sources need no list
            sources = np.intersect1d(method.sources(), happened.src)
        scores[name] = scoring.score(rank(method, sources), method.memory, happened)
    return scores


def list_figures(name: str, total: Score) -> dict[str, float | None]:
    """A figure that means nothing for this method is None."""
    rival = next((each for each in RIVALS if each.name == name), None)
    return {
        "recall": total.recall,
        "new_recall": None if rival and not rival.finds_new_links else total.new_recall,
        "ece": None if rival else total.ece,
    }
