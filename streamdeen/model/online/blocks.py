"""The state chains h of the active vertices, stored and updated in blocks of a fixed size.

Under the random walk, the vertices are independent once their counts of edge ends are given. So
a few XLA programs of two fixed sizes serve a network of any size, the blocks can run on separate
threads, and a block stays in the processor's cache. ATTAS couples each vertex to its neighbours,
so it has a single block, padded to a power of two.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.resources import in_threads, spans
from streamdeen.model import activity, attention, kalman
from streamdeen.model.backend import Tensor, arrays, compiled, tensors, tf
from streamdeen.model.online import em
from streamdeen.model.types import Edges, Marginals, Parameters, Process, Sites, Start

SIZE = 1024
"""The number of vertices in a block."""
SMALL_SIZE = 256
"""The same for a network with few active vertices, which would leave a larger block mostly empty."""
_MIN_PADDED_EDGES = 4 * SIZE
_MAX_INFLUENCE_GRADIENT = 1.0
"""Attention is nearly a hard choice, so its gradient has rare spikes. They are clipped to this."""


class StateTerms(NamedTuple):
    """The states' parts of the `ElboTerms` with the same names."""

    priors: Tensor
    influence: Tensor
    entropy: Tensor


class StateSummary(NamedTuple):
    """What the fitted states contribute to the ELBO, to learning θ and to the next slot."""

    terms: StateTerms
    steps: em.Regression  # the moments of the states' steps
    newborns: em.Regression  # the moments of the states at birth
    drift: np.ndarray | None  # what ATTAS adds to the step out of each slot: [slot, vertex, state]


class _Attention(NamedTuple):
    """The extra inputs that ATTAS needs."""

    edges: Edges
    parameters: Parameters
    noise: Tensor  # standard normal, and the same in every sweep: [slot, vertex, state]
    gradient: Tensor  # of the influence term in the means, from the last sweep: the same shape


class _Block(NamedTuple):
    """Everything that determines q for one block of vertices."""

    start: Start
    process: Process
    sites: Sites
    attention: _Attention | None
    loadings: Tensor  # see `activity`; None for the paper's model


class _BlockStep(NamedTuple):
    """The result of one natural-gradient step on a block."""

    sites: Sites
    influence_gradient: Tensor  # None for the random walk
    mass: Tensor  # E[exp h]: [slot, vertex, state]
    total_mass: Tensor  # its sum over the vertices: [slot, 1, state]


class _BlockSummary(NamedTuple):
    """One block's part of a `StateSummary`."""

    median: Tensor  # exp E[h]: [slot, vertex, state]
    drift: Tensor  # None for the random walk
    sums: Tensor  # one vector, of `StateTerms` and then both results of `em.state_moments`


class Blocks:
    """The priors and sites of the active vertices' chains, which the sweeps improve in place.

    Create it for a `shape` of [slot, vertex, entry], and fill each block through `views`. The
    attribute `spans` holds the vertices of each block, and the attribute `shape` is that of their
    masses, with the padding: [slot, vertex, state].

    Inputs and results live in a few large arrays. Small arrays that outlived the call for a block
    would fragment the heap, which wastes gigabytes at a million vertices.
    """

    def __init__(
        self,
        shape: tuple[int, int, int],
        process: Process,
        loadings: np.ndarray | None,
        *,
        single_block: bool,
    ) -> None:
        slots, vertices, entries = shape
        self._size = SMALL_SIZE if vertices <= 2 * SMALL_SIZE else SIZE
        if single_block:
            self._size = _padded_size(vertices, SMALL_SIZE)
        self.spans, self._process = spans(vertices, self._size) or [slice(0, 0)], tensors(process)
        self._loadings = tensors(loadings)
        self._attention: _Attention | None = None
        blocks = len(self.spans)
        self.shape = (
            slots,
            blocks * self._size,
            entries if loadings is None else loadings.shape[1],
        )
        # A chain that is only padding starts after the last slot, and so counts for nothing.
        self._first_slots = np.full((blocks, self._size), slots, np.int32)
        self._priors = np.ones((blocks, 2, self._size, entries), np.float32)
        self._sites = np.zeros((blocks, 2, slots, self._size, entries), np.float32)

    def enable_attention(
        self, edges: Edges, parameters: Parameters, random: np.random.Generator
    ) -> None:
        """Use ATTAS in place of the random walk. This requires `single_block`."""
        padding = (0, _padded_size(len(edges.src), _MIN_PADDED_EDGES) - len(edges.src))
        edges = Edges(*(np.pad(column, padding) for column in edges))
        noise = random.standard_normal(self.shape, np.float32)
        self._attention = tensors(_Attention(edges, parameters, noise, 0 * noise))

    def views(self, number: int) -> tuple[Start, Sites]:
        """Return writable views of one block's starts and sites, without the padding."""
        (start, _, sites, _, _), span = self._block(number), self.spans[number]
        real = slice(span.stop - span.start)
        return Start(*(each[real] for each in start)), Sites(*(each[:, real] for each in sites))

    def step(self, table: np.ndarray, exposure: Tensor, stepping: Tensor) -> np.ndarray:
        """Take a natural-gradient step on every site, and return Σᵥ E[exp h]: [slot, 1, state].

        `table` is [slot, vertex, state]. On entry it holds the counts of edge ends, and each
        entry h has the likelihood term count·h - exposure·exp h. It is overwritten with the new
        E[exp h], which is zero before a vertex's birth. `stepping` is 1 to take the step, or 0 to
        leave the sites alone and only compute the masses.
        """
        totals = np.empty((len(self.spans), *exposure.shape))

        def step_block(number: int) -> None:
            block, rows = self._block(number), self._rows(table, number)
            result = _step_block(block, rows, exposure, stepping)
            block.sites.precision[:] = memoryview(result.sites.precision)
            block.sites.shift[:] = memoryview(result.sites.shift)
            rows[:] = memoryview(result.mass)
            if block.attention:
                self._attention = block.attention._replace(gradient=result.influence_gradient)
            totals[number] = memoryview(result.total_mass)

        in_threads(step_block, range(len(self.spans)))
        return totals.sum(axis=0)

    def predicted_mass(self, process: Process) -> np.ndarray:
        """Return E[exp h] in the newest slot, if the chains followed `process`: [vertex, state].

        Only the earlier slots' sites are used, so the newest slot has no say in the result.
        """
        mass, steps = np.empty(self.shape[1:], np.float32), tensors(process)

        def predict_block(number: int) -> None:
            start, _, sites, _, _ = self._block(number)
            self._rows(mass[None], number)[:] = memoryview(_predict_block(start, steps, sites))

        in_threads(predict_block, range(len(self.spans)))
        return mass

    def summarise(self, table: np.ndarray) -> StateSummary:
        """Overwrite `table` with exp E[h], and return the states' ELBO terms and moments."""
        terms, moments = len(StateTerms._fields), len(em.Regression._fields)
        sums = np.empty((len(self.spans), terms + 2 * moments))

        def summarise_block(number: int) -> Tensor:
            result = _summarise_block(self._block(number))
            self._rows(table, number)[:] = memoryview(result.median)
            sums[number] = memoryview(result.sums)
            return arrays(result.drift)

        # Only ATTAS has a drift, and it has only one block.
        drift, *_ = in_threads(summarise_block, range(len(self.spans)))
        totals, steps, newborns = np.split(sums.sum(axis=0), [terms, terms + moments])
        return StateSummary(StateTerms(*totals), em.averaged(steps), em.averaged(newborns), drift)

    def _block(self, number: int) -> _Block:
        start = Start(self._first_slots[number], *self._priors[number])
        return _Block(
            start, self._process, Sites(*self._sites[number]), self._attention, self._loadings
        )

    def _rows(self, table: np.ndarray, number: int) -> np.ndarray:
        return table[:, number * self._size : (number + 1) * self._size]


@compiled
def _step_block(block: _Block, counts: Tensor, exposure: Tensor, stepping: Tensor) -> _BlockStep:
    """Do the work of `Blocks.step` for one block."""
    present, q = kalman.present(block.start, counts.shape[0]), _marginals(block)
    rates = exposure * present * _mass(block, q)
    if block.loadings is not None:  # an activity gets the counts and rates of its whole mixture
        counts, rates = (each @ tf.transpose(block.loadings) for each in (counts, rates))
    sites = kalman.step_sites(block.sites, q, counts, rates, stepping * kalman.DAMPING)
    block, gradient = block._replace(sites=sites), None
    if block.attention:
        edges, parameters, noise, _ = block.attention
        gradient = attention.influence_gradient(edges, block.start, parameters, q, noise)
        limit = _MAX_INFLUENCE_GRADIENT
        gradient = stepping * tf.clip_by_value(gradient, -limit, limit)
        block = block._replace(attention=block.attention._replace(gradient=gradient))
    mass = present * _mass(block, _marginals(block))
    return _BlockStep(sites, gradient, mass, tf.reduce_sum(mass, axis=1, keepdims=True))


@compiled
def _summarise_block(block: _Block) -> _BlockSummary:
    """Do the work of `Blocks.summarise` for one block."""
    start, q = block.start, _marginals(block)
    steps, drift, influence = None, None, 0.0
    if block.attention:
        edges, parameters, noise, _ = block.attention
        steps = attention.sample_steps(edges, start, q, noise)
        drift = parameters.influence * attention.pull(edges, q.mean)
        influence = attention.influence_term(edges, start, parameters, q, noise)
    terms = StateTerms(
        priors=kalman.log_prior(start, block.process, q),
        influence=influence,
        entropy=kalman.entropy(start, q),
    )
    sums = tf.concat([tf.stack(terms), *em.state_moments(start, q, steps)], axis=0)
    return _BlockSummary(tf.exp(activity.to_states(q.mean, block.loadings)), drift, sums)


@compiled
def _predict_block(start: Start, process: Process, sites: Sites) -> Tensor:
    """Do the work of `Blocks.predicted_mass` for one block. A vertex born just now has no mass."""
    earlier = Sites(*(tf.concat([each[:-1], 0 * each[-1:]], axis=0) for each in sites))
    q = kalman.smooth(start, process, earlier)
    return (kalman.linked(start, q.mean.shape[0]) * kalman.expected_exp(q))[-1]


def _mass(block: _Block, q: Marginals) -> Tensor:
    """Return E[exp h], also for the slots before a vertex's birth: [slot, vertex, state]."""
    return tf.exp(activity.to_states(q.mean + q.variance / 2, block.loadings))


def _marginals(block: _Block) -> Marginals:
    """Smooth a block. ATTAS enters as a term that is linear in h, by adding to the sites' shift."""
    sites = block.sites
    if block.attention:
        sites = sites._replace(shift=sites.shift + block.attention.gradient)
    return kalman.smooth(block.start, block.process, sites)


def _padded_size(needed: int, minimum: int) -> int:
    """Round up to a power of two, and to at least `minimum`."""
    return max(minimum, 2 ** (needed - 1).bit_length())
