"""Who is waiting in each delay of each run, and until when."""

import numpy as np

from policyopt.problem.arrays import Array, Indices
from policyopt.simulation.stochastic.chain import Chain

FIRST_COHORTS = 200  # into which those who are part way through a delay at the start are split


class Queues:
    """A ring buffer of cohorts for each run and delay. All wait equally long, so the first in is the first out."""

    def __init__(self, chain: Chain, runs: int) -> None:
        shape = (runs, len(chain.delays))
        self._lengths = np.array([delay.length for delay in chain.delays])
        self._due = np.full((*shape, 16), np.inf)
        self._sizes = np.zeros((*shape, 16))
        self._first, self._held = np.zeros((2, *shape), dtype=int)
        self._next = np.full(shape, np.inf)
        initial = chain.graph.initial
        everyone = np.arange(runs)
        for index, delay in enumerate(chain.delays):
            times = np.linspace(initial.time - delay.length, initial.time, FIRST_COHORTS + 1)[1:]
            shares = np.maximum.accumulate(initial.entered(delay.source, times)) / (initial.state[delay.source] or 1.0)
            shares[-1] = 1
            sizes = np.diff(np.round(np.minimum(shares, 1) * chain.start[delay.source]), prepend=0)
            for time, size in zip(times[sizes > 0], sizes[sizes > 0], strict=True):
                self.enter(everyone, np.full(runs, time), np.outer(np.full(runs, size), np.arange(shape[1]) == index))

    def next_due(self, runs: Indices) -> Array:
        return np.asarray(self._next[runs].min(axis=1, initial=np.inf))

    def enter(self, runs: Indices, times: Array, sizes: Array) -> None:
        row, delay = np.nonzero(sizes)
        if not len(row):
            return
        run = runs[row]
        due = times[row] + self._lengths[delay]
        if self._held.max() == self._due.shape[2]:
            self._grow()
        place = (self._first[run, delay] + self._held[run, delay]) % self._due.shape[2]
        self._due[run, delay, place], self._sizes[run, delay, place] = due, sizes[row, delay]
        self._held[run, delay] += 1
        self._next[run, delay] = np.minimum(self._next[run, delay], due)

    def leave(self, runs: Indices, by: Array) -> Array:
        """Take out all who are due by these times, and say how many that is for each delay."""
        leaving = np.zeros((len(runs), len(self._lengths)))
        while len((ready := np.nonzero(self._next[runs] <= by[:, None]))[0]):
            run, delay = runs[ready[0]], ready[1]
            first = self._first[run, delay]
            leaving[ready] += self._sizes[run, delay, first]
            self._due[run, delay, first] = np.inf
            self._first[run, delay] = following = (first + 1) % self._due.shape[2]
            self._held[run, delay] -= 1
            self._next[run, delay] = self._due[run, delay, following]
        return leaving

    def _grow(self) -> None:
        size = self._due.shape[2]
        order = (self._first[:, :, None] + np.arange(size)) % size
        more = ((0, 0), (0, 0), (0, size))
        self._due = np.pad(np.take_along_axis(self._due, order, 2), more, constant_values=np.inf)
        self._sizes = np.pad(np.take_along_axis(self._sizes, order, 2), more)
        self._first[:] = 0
