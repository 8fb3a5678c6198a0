"""The chains of the active vertices, a block at a time.

Given their counts the vertices are independent. So two XLA programs of one fixed shape serve a
network of any size, and what they work on stays in the processor's cache. ATTAS ties neighbours
together, and has a single block, padded to a power of two.
"""

from typing import NamedTuple

import numpy as np

from streamdeen.arrays.resources import in_threads, spans
from streamdeen.model import attention, kalman
from streamdeen.model.backend import Tensor, arrays, compiled, tensors, tf
from streamdeen.model.online import em
from streamdeen.model.types import Edges, Marginals, Parameters, Process, Sites, Start

SIZE = 1024
_FEWEST_EDGES = 4 * SIZE
_MAX_FORCE = 1.0
"""Attention is nearly a hard choice, so its gradient has rare spikes. They are cut off here."""


class Attention(NamedTuple):
    edges: Edges
    parameters: Parameters
    noise: Tensor  # standard normal: [slot, vertex, state]
    force: Tensor  # on the means, from the last sweep: [slot, vertex, state]


class _Block(NamedTuple):
    start: Start
    process: Process
    sites: Sites
    attention: Attention | None


class _Stepped(NamedTuple):
    sites: Sites
    force: Tensor
    mass: Tensor
    total: Tensor


class BlockSummary(NamedTuple):
    median: Tensor  # exp E[h]: [slot, vertex, state]
    drift: Tensor  # what ATTAS adds to the step out of each slot: [slot, vertex, state]
    sums: Tensor  # these chains' terms of the ELBO, and then both `learning.state_moments`


class Blocks:
    """The chains of so many vertices, to be filled in and then improved in place.

    They lie in a few large arrays, and so do the results. Anything small that outlives the call
    for a block would cut up the heap, and with a million vertices waste gigabytes.
    """

    def __init__(self, shape: tuple[int, int, int], process: Process, *, whole: bool) -> None:
        slots, vertices, entries = shape
        self._size = _capacity(vertices, SIZE) if whole else SIZE
        self.spans, self._process = spans(vertices, self._size), tensors(process)
        self._attention: Attention | None = None
        blocks = len(self.spans)
        self.shape = (slots, blocks * self._size, entries)  # with padding
        self._first = np.full((blocks, self._size), slots, np.int32)  # padding never starts
        self._priors = np.ones((blocks, 2, self._size, entries), np.float32)
        self._sites = np.zeros((blocks, 2, slots, self._size, entries), np.float32)

    def attend(self, edges: Edges, parameters: Parameters, random: np.random.Generator) -> None:
        """Turn ATTAS on, for blocks that are `whole`."""
        padding = (0, _capacity(len(edges.src), _FEWEST_EDGES) - len(edges.src))
        edges = Edges(*(np.pad(column, padding) for column in edges))
        noise = random.standard_normal(self.shape, np.float32)
        self._attention = tensors(Attention(edges, parameters, noise, 0 * noise))

    def own(self, number: int) -> tuple[Start, Sites]:
        """Views of a block, without its padding."""
        (start, _, sites, _), span = self._block(number), self.spans[number]
        real = slice(span.stop - span.start)
        return Start(*(each[real] for each in start)), Sites(*(each[:, real] for each in sites))

    def step(self, table: np.ndarray, exposure: Tensor, moves: Tensor) -> np.ndarray:
        """Each entry x sees count·x - exposure·exp x. Step the sites towards that, if it `moves`.

        The table of counts becomes one of E[exp h], which is zero before a vertex's birth. Return
        its sum: [slot, 1, state].
        """
        totals = np.empty((len(self.spans), *exposure.shape))

        def of_block(number: int) -> None:
            block, rows = self._block(number), self._rows(table, number)
            stepped = _step(block, rows, exposure, moves)
            block.sites.precision[:] = memoryview(stepped.sites.precision)
            block.sites.shift[:] = memoryview(stepped.sites.shift)
            rows[:] = memoryview(stepped.mass)
            self._attention = block.attention and block.attention._replace(force=stepped.force)
            totals[number] = memoryview(stepped.total)

        in_threads(of_block, range(len(self.spans)))
        return totals.sum(axis=0)

    def conclude(self, table: np.ndarray) -> BlockSummary:
        """The table becomes the `median`."""
        sums = np.empty((len(self.spans), 1 + 2 * len(em.Regression._fields)))

        def of_block(number: int) -> Tensor:
            median, drift, own = _conclude(self._block(number))
            self._rows(table, number)[:], sums[number] = memoryview(median), memoryview(own)
            return arrays(drift)

        drift, *_ = in_threads(of_block, range(len(self.spans)))
        return BlockSummary(table, drift, sums.sum(axis=0))

    def _block(self, number: int) -> _Block:
        start = Start(self._first[number], *self._priors[number])
        return _Block(start, self._process, Sites(*self._sites[number]), self._attention)

    def _rows(self, table: np.ndarray, number: int) -> np.ndarray:
        return table[:, number * self._size : (number + 1) * self._size]


@compiled
def _step(block: _Block, counts: Tensor, exposure: Tensor, moves: Tensor) -> _Stepped:
    present, q = kalman.present(block.start, counts.shape[0]), _marginals(block)
    rates = exposure * present * kalman.expected_exp(q)
    sites = kalman.step_sites(block.sites, q, counts, rates, moves * kalman.DAMPING)
    block, force = block._replace(sites=sites), None
    if block.attention:
        edges, parameters, noise, _ = block.attention
        force = attention.force(edges, block.start, parameters, q, noise)
        force = moves * tf.clip_by_value(force, -_MAX_FORCE, _MAX_FORCE)
        block = block._replace(attention=block.attention._replace(force=force))
    mass = present * kalman.expected_exp(_marginals(block))
    return _Stepped(sites, force, mass, tf.reduce_sum(mass, axis=1, keepdims=True))


@compiled
def _conclude(block: _Block) -> BlockSummary:
    start, q, steps, drift = block.start, _marginals(block), None, None
    bound = kalman.log_prior(start, block.process, q) + kalman.entropy(start, q)
    if block.attention:
        edges, parameters, noise, _ = block.attention
        steps = attention.sample_steps(edges, start, q, noise)
        drift = parameters.influence * attention.pull(edges, q.mean)
        bound += attention.influence_term(edges, start, parameters, q, noise)
    sums = tf.concat([bound[None], *em.state_moments(start, q, steps)], axis=0)
    return BlockSummary(tf.exp(q.mean), drift, sums)


def _marginals(block: _Block) -> Marginals:
    sites = block.sites
    if block.attention:
        sites = sites._replace(shift=sites.shift + block.attention.force)
    return kalman.smooth(block.start, block.process, sites)


def _capacity(needed: int, least: int) -> int:
    return max(least, 2 ** (needed - 1).bit_length())
