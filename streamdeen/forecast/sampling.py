"""Draw the examples that the blend learns from when a window closes.

A window has far too many pairs to learn from them all, and nearly all are negatives: pairs that did
not meet. So sources are sampled, and weighted by the inverse of their chance of being drawn. Of
their pairs the positives are kept, with a sample of the negatives that favours those which the
blend thought likely. The sample's size is bounded, however large or dense the network is.

The pairs that were not candidates take part too, through their positives and some random targets.
Otherwise the blend would have to extrapolate to them.
"""

import numpy as np
from scipy.special import expit

from streamdeen.arrays.sets import find
from streamdeen.arrays.top import run_offsets
from streamdeen.forecast import panel
from streamdeen.forecast.blend import Examples
from streamdeen.forecast.candidates import Candidates
from streamdeen.forecast.features.builder import FeatureBuilder
from streamdeen.forecast.floods import MOST_PARTNERS, share_counted
from streamdeen.forecast.memory import RECEIVER
from streamdeen.forecast.panel import Panel
from streamdeen.forecast.scorer import Scorer, in_batches
from streamdeen.stream.pairs import Pairs, pair_ends, pair_keys

_ACTIVE_SOURCES = 1024
"""At most this many of the sources that had an event in the window are drawn."""
_SILENT_SOURCES = 64
"""About as many silent sources are drawn as active ones, or this many if that is more."""
_RANDOM_TARGETS = 8
"""Each source is paired with about this many targets that need not be its candidates."""
_NEGATIVES_PER_POSITIVE = 8
_FEWEST_NEGATIVES, _MOST_NEGATIVES = 300, 10_000
"""The bounds on the negatives that are drawn for each head of the blend."""
_MOST_POSITIVES = 64
"""The pairs of a source with more positives than this in a head are thinned to about this many."""


def sample_examples(
    scorer: Scorer, features: FeatureBuilder, happened: Pairs, random: np.random.Generator
) -> list[Examples]:
    """Return a sample of the window's pairs for each head, labelled by whether they met.

    `scorer` and its `features` must be those of the forecast, which have not seen the outcome.
    `happened` holds the window's pairs, as `stream.pairs.in_both_directions` lists them.
    """
    memory, targets = scorer.memory, scorer.targets()
    src, dst = (x[np.maximum(happened.src, happened.dst) < memory.vertices] for x in happened[:2])
    possible = scorer.is_source()[src] & scorer.has_role(RECEIVER)[dst]
    src, dst = src[possible], dst[possible]
    truth, had_met = pair_keys(src, dst), memory.rows_of(src, dst) >= 0

    sample, share_drawn = _draw_sources(scorer, src[run_offsets(src)[:-1]], random)
    drawn, source_weight = sample.sources, np.zeros(memory.vertices)
    source_weight[drawn] = sample.weights

    # Each target has this chance of being among a source's random ones.
    chance = -np.expm1(-_RANDOM_TARGETS / len(targets))
    anyone = drawn.repeat(random.poisson(_RANDOM_TARGETS, len(drawn)))
    random_pairs = pair_keys(anyone, random.choice(targets, len(anyone)))
    others = np.sort(np.append(truth[source_weight[src] > 0], random_pairs))
    others = others[(np.diff(others, prepend=-1) > 0) & np.not_equal(*pair_ends(others))]

    def scored(batch: np.ndarray) -> tuple[np.ndarray, ...]:
        pairs, is_candidate = scorer.candidates_and(batch, others)
        return *pairs, is_candidate, features.logits(pairs)

    scorer.expect(len(drawn))
    *columns, is_candidate, logits = (
        np.concatenate(each, axis=-1) for each in zip(*in_batches(scored, drawn), strict=True)
    )
    pairs = Candidates(*columns)
    outcome, _ = find(truth, pair_keys(pairs.src, pairs.dst))
    standing = np.minimum(scorer.standing[pairs.src], scorer.standing[pairs.dst])

    def examples_of(met: bool) -> Examples:
        rows = np.flatnonzero((pairs.rows >= 0) == met)
        of_source, of_target = (
            np.bincount(ends[had_met == met], minlength=memory.vertices)[own_ends[rows]]
            for ends, own_ends in ((src, pairs.src), (dst, pairs.dst))
        )
        weight = source_weight[pairs.src[rows]] * standing[rows]
        weight *= share_counted(of_source, MOST_PARTNERS)
        weight *= share_counted(of_target * share_drawn, MOST_PARTNERS)
        thinning = share_counted(of_source, _MOST_POSITIVES)
        stays = random.random(len(rows)) < thinning
        rows, weight = rows[stays], (weight / thinning)[stays]

        listed = np.where(is_candidate[rows], 1, chance)
        p = expit(logits[rows].astype(float)) * weight / listed + 1e-12
        keep = _chances_of_negatives(pairs.src[rows], outcome[rows], p)
        kept = outcome[rows] | (random.random(len(rows)) < keep)
        chosen = rows[kept]
        return Examples(
            src=pairs.src[chosen],
            features=features.matrix(pairs.take(chosen)),
            outcome=outcome[chosen],
            is_candidate=is_candidate[chosen],
            offset=-np.log(listed[kept]),
            chance=keep[kept],
            weight=weight[kept],
        )

    return [examples_of(met=False), examples_of(met=True)]


def _chances_of_negatives(src: np.ndarray, outcome: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return the chance with which each pair is kept if it is a negative.

    It grows with the probability `p` that the blend gave it. A third of the sample is spread over
    all sources, and two thirds over those with a positive, which the softmax learns from.
    """
    positives = np.bincount(src, outcome)
    wanted = np.clip(_NEGATIVES_PER_POSITIVE * positives.sum(), _FEWEST_NEGATIVES, _MOST_NEGATIVES)
    choices, p = np.sqrt(positives), p**0.75
    share = p / p.sum() + 2 * choices[src] / max(choices.sum(), 1) * p / np.bincount(src, p)[src]
    return np.minimum(wanted * share / 3, 1)


def _draw_sources(
    scorer: Scorer, active: np.ndarray, random: np.random.Generator
) -> tuple[Panel, float]:
    """Return a sample of the sources, and the share that was drawn of the `active` ones."""
    count = min(len(active), _ACTIVE_SOURCES)
    share = count / len(active) if count else 1.0
    silent = _draw_silent(scorer, active, max(count, _SILENT_SOURCES), random)
    sources = np.append(random.choice(active, count, replace=False, shuffle=False), silent.sources)
    weights, order = np.append(np.full(count, 1 / share), silent.weights), np.argsort(sources)
    return Panel(sources[order], weights[order]), share


def _draw_silent(
    scorer: Scorer, active: np.ndarray, size: int, random: np.random.Generator
) -> Panel:
    """Draw about `size` sources that are not among the sorted `active` ones.

    Those that the forecast covers are drawn from its panel, if it has one, since what is needed to
    score the panel's pairs has been worked out already.
    """
    importance = scorer.importance().copy()
    importance[active] = 0
    if (ranked := scorer.network.panel) is None:
        return panel.draw(importance, size, random)
    covered = scorer.covered_sources()
    is_eligible = (importance[ranked.sources] > 0) & find(covered, ranked.sources)[0]
    from_panel = size * importance[covered].sum() / (importance.sum() + 1e-30)
    places, weights = panel.draw(is_eligible, max(round(from_panel), 1), random)
    importance[covered] = 0
    rest = panel.draw(importance, max(size - round(from_panel), 1), random)
    return Panel(
        np.append(ranked.sources[places], rest.sources),
        np.append(ranked.weights[places] * weights, rest.weights),
    )
