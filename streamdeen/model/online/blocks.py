"""The state chains h of the active vertices, stored and updated in blocks of a fixed size.

The vertices are independent once their counts of edge ends are given. So a few XLA programs of two
fixed sizes serve a network of any size, the blocks can run on separate threads, and a block stays
in the processor's cache.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamdeen.arrays.resources import in_threads, spans
from streamdeen.model import activity, kalman
from streamdeen.model.backend import Tensor, aligned_zeros, compiled, tf
from streamdeen.model.kalman import Gaussian
from streamdeen.model.online import em
from streamdeen.model.types import Marginals, Process, Sites, Start

SIZE = 1024
"""The number of vertices in a block."""
SMALL_SIZE = 128
"""The same for a network with few active vertices, which would leave most of a block empty."""


class StateSummary(NamedTuple):
    """What the fitted states add to the ELBO, and to learning θ."""

    divergence: float  # of q(h) from its prior
    newborns: em.Regression  # the moments of the states at birth


class _Block(NamedTuple):
    """Everything that determines q for one block of vertices."""

    start: Start
    process: Process
    sites: Sites
    loadings: Tensor  # see `activity`; None for the paper's model


class _BlockStep(NamedTuple):
    """The result of one natural-gradient step on a block."""

    sites: Sites
    mass: Tensor  # E[exp h]: [slot, vertex, state]
    total_mass: Tensor  # its sum over the vertices: [slot, 1, state]


class _BlockSummary(NamedTuple):
    """One block's part of a `StateSummary`."""

    median: Tensor  # exp E[h]: [slot, vertex, state]
    divergence: Tensor
    newborns: Tensor  # the result of `em.newborn_moments`


class Blocks:
    """The priors and sites of the active vertices' chains, which the sweeps improve in place.

    Create it for a `shape` of [slot, vertex, entry], and fill each block through `views`. The
    attribute `spans` holds the vertices of each block, and the attribute `shape` is that of their
    masses, with the padding: [slot, vertex, state].

    Inputs and results live in a few large arrays. Small arrays that outlived the call for a block
    would fragment the heap, which wastes gigabytes at a million vertices.
    """

    def __init__(
        self, shape: tuple[int, int, int], process: Process, loadings: np.ndarray | None
    ) -> None:
        slots, vertices, entries = shape
        self._size = SMALL_SIZE if vertices <= 4 * SMALL_SIZE else SIZE
        self.spans, self._process = spans(vertices, self._size) or [slice(0, 0)], process
        self._loadings, blocks = loadings, len(self.spans)
        states = entries if loadings is None else loadings.shape[1]
        self.shape = (slots, blocks * self._size, states)
        # A chain that is only padding starts after the last slot, and so counts for nothing.
        self._first_slots = np.full((blocks, self._size), slots, np.float32)
        self._priors = aligned_zeros((blocks, 2, self._size, entries))
        self._priors[-1] = 1  # the padding needs a variance
        self._sites = aligned_zeros((blocks, 2, slots, self._size, entries))

    def views(self, number: int) -> tuple[Start, Sites]:
        """Return writable views of one block's starts and sites, without the padding."""
        (start, _, sites, _), span = self._block(number), self.spans[number]
        real = slice(span.stop - span.start)
        return Start(*(each[real] for each in start)), Sites(*(each[:, real] for each in sites))

    def for_each(self, function: Callable[[int], None]) -> None:
        """Call `function` with the number of each block, on several threads if they are large."""
        in_threads(function, range(len(self.spans)), when=self._size == SIZE)

    def newest(self) -> "Blocks":
        """Return blocks of the newest slot alone, whose prior is the earlier ones' forward message.

        They share that slot's sites with these blocks. To step them costs far less, and is the same
        as a step of these blocks in which the earlier sites stay as they are.
        """
        newest = copy.copy(self)
        newest.shape, newest._sites = (1, *self.shape[1:]), self._sites[:, :, -1:]
        newest._first_slots = (self._first_slots == self.shape[0]).astype(np.float32)
        newest._priors = aligned_zeros(self._priors.shape)

        def filter_block(number: int) -> None:
            start, process, sites, _ = self._block(number)
            priors = newest._priors[number]
            priors[0], priors[1] = _filter_block(start, process, sites)

        self.for_each(filter_block)
        return newest

    def step(self, table: np.ndarray, exposure: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Take a natural-gradient step on every site, and return Σᵥ E[exp h]: [slot, 1, state].

        `table` is [slot, vertex, state]. On entry it holds the counts of edge ends, and each
        entry h has the likelihood term count·h - exposure·exp h. It is overwritten with the new
        E[exp h], which is zero before a vertex's birth. `sizes` is the share of a full step that
        each slot takes, and is zero for one whose sites are to be left alone: [slot, 1, 1].
        """
        totals = np.empty((len(self.spans), *exposure.shape))

        def step_block(number: int) -> None:
            block, rows = self._block(number), self._rows(table, number)
            sites, rows[:], totals[number] = _step_block(block, rows, exposure, sizes)
            block.sites.precision[:], block.sites.shift[:] = sites

        self.for_each(step_block)
        return totals.sum(axis=0)

    def predicted_mass(self, process: Process) -> np.ndarray:
        """Return E[exp h] in the newest slot, if the chains followed `process`: [vertex, state].

        Only the earlier slots' sites are used, so the newest slot has no say in the result. A
        vertex that is born in it has no mass.
        """
        mass = np.empty(self.shape[1:], np.float32)

        def predict_block(number: int) -> None:
            start, _, sites, _ = self._block(number)
            predicted = _filter_block(start, process, sites).expected_exp()
            predicted[start.slot >= self.shape[0] - 1] = 0
            self._rows(mass[None], number)[:] = predicted

        self.for_each(predict_block)
        return mass

    def belief(self, slot: int) -> Gaussian:
        """Return q of the chains in one slot, without the padding: [vertex, entry]."""
        belief = np.empty((2, self.shape[1], self._priors.shape[3]), np.float32)

        def smooth_block(number: int) -> None:
            q = _smooth_block(self._block(number))
            self._rows(belief, number)[:] = [each[slot] for each in q]

        self.for_each(smooth_block)
        return Gaussian(*belief[:, : self.spans[-1].stop])

    def summarise(self, table: np.ndarray) -> StateSummary:
        """Overwrite `table` with exp E[h], and return the states' ELBO term and moments."""
        sums = np.empty((len(self.spans), 1 + len(em.Regression._fields)))

        def summarise_block(number: int) -> None:
            result = _summarise_block(self._block(number))
            self._rows(table, number)[:], sums[number, 0], sums[number, 1:] = result

        self.for_each(summarise_block)
        totals = sums.sum(axis=0)
        return StateSummary(totals[0], em.averaged(totals[1:]))

    def _block(self, number: int) -> _Block:
        start = Start(self._first_slots[number], *self._priors[number])
        return _Block(start, self._process, Sites(*self._sites[number]), self._loadings)

    def _rows(self, table: np.ndarray, number: int) -> np.ndarray:
        return table[:, number * self._size : (number + 1) * self._size]


@compiled
def _step_block(block: _Block, counts: Tensor, exposure: Tensor, sizes: Tensor) -> _BlockStep:
    """Do the work of `Blocks.step` for one block."""
    present, q = kalman.present(block.start, counts.shape[0]), _marginals(block)
    rates = exposure * present * _mass(block, q)
    if block.loadings is not None:  # an activity gets the counts and rates of its whole mixture
        counts, rates = (each @ tf.transpose(block.loadings) for each in (counts, rates))
    sites = kalman.step_sites(block.sites, q, counts, rates, sizes)
    mass = present * _mass(block, _marginals(block._replace(sites=sites)))
    return _BlockStep(sites, mass, tf.reduce_sum(mass, axis=1, keepdims=True))


@compiled
def _summarise_block(block: _Block) -> _BlockSummary:
    """Do the work of `Blocks.summarise` for one block."""
    start, q = block.start, _marginals(block)
    return _BlockSummary(
        median=tf.exp(activity.to_states(q.mean, block.loadings)),
        divergence=kalman.divergence(start, block.process, block.sites, q),
        newborns=em.newborn_moments(start, q),
    )


@compiled
def _smooth_block(block: _Block) -> Gaussian:
    """Do the work of `Blocks.belief` for one block, in every slot."""
    q = _marginals(block)
    return Gaussian(q.mean, q.variance)


@compiled
def _filter_block(start: Start, process: Process, sites: Sites) -> Gaussian:
    """Return one block's forward message into the newest slot."""
    return kalman.newest_prior(start, process, sites)


def _mass(block: _Block, q: Marginals) -> Tensor:
    """Return E[exp h], also for the slots before a vertex's birth: [slot, vertex, state]."""
    return tf.exp(activity.to_states(q.mean + q.variance / 2, block.loadings))


def _marginals(block: _Block) -> Marginals:
    return kalman.smooth(block.start, block.process, block.sites)
