"""Choose the pairs that are worth scoring, at a bounded cost for each source.

They are a source's strongest past partners, the ends of short walks from it, the model's choice
among the communities' leaders, and the vertices that are gaining partners fastest.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.threads import in_threads
from streamdeen.forecast import walks
from streamdeen.forecast.gathering import Gatherer, Ways
from streamdeen.forecast.leaders import peaks
from streamdeen.forecast.memory import Memory
from streamdeen.forecast.tallies import Tally
from streamdeen.forecast.ties import Listings, Ties, no_ties
from streamdeen.forecast.top import largest
from streamdeen.model.outlook import Outlook
from streamdeen.settings import Settings

_PARTNERS = 48
_STRANGERS = 20
"""From each way of proposing a pair that never met."""
_LEADERS = 1024
_POPULAR = 128


class Candidates(NamedTuple):
    """Grouped by source."""

    src: np.ndarray
    dst: np.ndarray
    rows: np.ndarray  # of the pair in memory, or -1 if it never met
    walks: np.ndarray  # the chance that a walk from src ends at dst: [kind of walk, pair]

    def take(self, places: np.ndarray) -> "Candidates":
        return Candidates(*(column.take(places, axis=-1) for column in self))


class Proposer:
    def __init__(
        self,
        memory: Memory,
        met: Listings,
        outlook: Outlook,
        targets: np.ndarray,
        settings: Settings,
    ) -> None:
        self._memory, self._outlook = memory, outlook
        strength, *paces = memory.survey(memory.pairs, _weights).T

        def ties(weights: np.ndarray) -> Ties:
            return met.weighed(weights).both_ways(directed=memory.is_directed)

        recent = lasting = no_ties(memory.vertices)
        if settings.scorer == "blend":
            recent, lasting = in_threads(lambda pace: ties(pace).steps(walks.WIDTH), paces)

        def pool(merit: np.ndarray, size: int) -> np.ndarray:
            allowed = np.flatnonzero(targets).astype(np.int32)
            return np.sort(allowed[largest(merit[allowed], size)])

        gains = memory.survey(
            memory.roles[-1], lambda each: np.einsum("vd->v", each.novelty[:, :3])
        )
        leaders, popular = pool(peaks(outlook.shares), _LEADERS), pool(gains, _POPULAR)
        ways = Ways(
            met=met,
            targets=targets,
            partners=ties(strength),
            paces=(recent, lasting),
            leaders=leaders,
            appeal=np.ascontiguousarray((outlook.shares[leaders, -1] * outlook.weights).T),
            popular=popular,
            gains=gains[popular] + np.float32(1e-6),
            most_partners=max(_PARTNERS, settings.top_k),
            most_strangers=max(_STRANGERS, settings.top_k),
            # The model alone may favour a past partner that memory does not.
            any_leader=settings.scorer == "model",
        )
        self._gatherer = Gatherer(ways)

    def propose(self, sources: np.ndarray) -> Candidates:
        """Candidates for a batch of sources."""
        affinity = self._outlook.shares[sources, 0]
        return Candidates(*self._gatherer.gather(sources.astype(np.int32), affinity))

    def adopt(self, src: np.ndarray, dst: np.ndarray) -> Candidates:
        """Make candidates of any pairs that are grouped by source."""
        src, dst = src.astype(np.int32), dst.astype(np.int32)
        trail = walks.new_trail(self._memory.vertices)
        chances = walks.chances(src, dst, self._gatherer.ways.paces, trail)
        return Candidates(src, dst, self._memory.rows_of(src, dst), chances)


def _weights(pairs: Tally) -> np.ndarray:
    """How strong a partner is, and how much a walk follows the tie: lately, and over time."""
    _, fast, medium, slow = pairs.strength.T
    recent, lasting = pairs.meetings[:, 1], pairs.meetings[:, -1]
    return np.column_stack([fast + medium + slow / 2 + 1e-6, recent + 1e-3, lasting + 1e-3])
