"""Count a call's work, on the CPU or behind the stand-in for CuPy. Nothing here is a time."""

import os
from contextlib import contextmanager
from unittest import mock

import numpy as np

import gpumaxconv as gmc
from gpumaxconv._backends import selection
from gpumaxconv._backends.cuda import direct
from gpumaxconv._backends.tables.pyramid import TESTS
from gpumaxconv._core.arrays import to_host
from tests.emulation import stand_in
from tests.emulation.machine import SERVER_CARD, machine


@contextmanager
def emulated_card(attributes=SERVER_CARD, capacity=1 << 36, cache=os.devnull):
    with stand_in.installed(stand_in.make_module(), cache) as cupy:
        machine.attributes = attributes
        selection.require_gpu()
        machine.reset()
        machine.attributes, machine.capacity = attributes, capacity
        with gmc.config_context(backend="cupy"):
            yield cupy


def _scattered_pairs(listing, thresholds):
    """Of the first item."""
    weights, signal = (
        [scores[:filled] for scores, filled in zip(to_host(cells.scores), to_host(cells.filled), strict=True)]
        for cells in (listing.weights, listing.signal)
    )
    return sum(
        int(np.searchsorted(-second, first - thresholds[0, i + j]).sum())
        for i, first in zip(listing.cut.weights.diagonals, weights, strict=False)
        for j, second in zip(listing.cut.signal.diagonals, signal, strict=False)
    )


def work(backend, call):
    """Pairs evaluated plus bounds tested: by the listing, by the search, and by whatever is handed over."""
    total = 0
    originals = backend.scatter_pairs, backend.search_tiles, backend.direct

    def scatter_pairs(listing, thresholds, result):
        nonlocal total
        total += _scattered_pairs(listing, to_host(thresholds))
        originals[0](listing, thresholds, result)

    def search_tiles(*arguments):
        nonlocal total
        tally = originals[1](*arguments)
        total += int(to_host(tally)[:, TESTS].sum())
        return tally

    def every_pair(problem):
        nonlocal total
        total += problem.frame.pairs
        return originals[2](problem)

    with mock.patch.multiple(
        backend, scatter_pairs=scatter_pairs, search_tiles=search_tiles, direct=every_pair
    ):
        call()
    return total


def search_work(a, b):
    """On the CPU, and on a card of 108 multiprocessors."""
    results = []

    def call():
        results.append(gmc.maxconvolve(a, b, method="pruned"))

    with gmc.config_context(backend="numpy"):
        on_cpu = work(selection.cpu(), call)
    with emulated_card():
        on_gpu = work(selection.require_gpu(), call)
    np.testing.assert_array_equal(*results)
    return on_cpu, on_gpu


def direct_launches(length):
    """(blocks, most pairs) of each launch for two vectors, which are recorded and not run."""
    with emulated_card() as cupy:
        machine.skipped_kernels = ("direct",)
        vector = cupy.ones(length, "float32")
        gmc.maxconvolve(vector, vector, method="direct")
        found = []
        for (_, grid, block), structs in zip(machine.launches[1:], machine.skipped_arguments, strict=True):
            (_, _, chunk, _, _), (_, _, shares) = (struct["words"][0].tolist() for struct in structs)
            turns = -(-length // (chunk * shares * grid[1]))
            found.append((grid[0] * grid[1], grid[0] * grid[1] * block[0] * direct.RUN * chunk * turns))
    return found


def viterbi_blocks(sequences, steps, states):
    """Of each forward launch, which is recorded and not run. No array holds more than one chunk."""
    from gpumaxconv._inference.hmm.arguments import Options, make_model
    from gpumaxconv._inference.hmm.decoder import Decoder

    with emulated_card() as cupy:
        machine.skipped_kernels = ("advance",)
        symbols, ones = np.zeros((sequences, steps), "uint8"), np.ones(states)
        decoder = Decoder(
            make_model(ones, ones[None], ones[:21], Options(symbols)),
            "auto",
            selection.require_gpu(),
        )
        for group in decoder.chunks.groups:
            carry, first_steps = cupy.zeros((group.stop - group.start, states)), decoder.chunks.steps[0]
            decoder.advance(group, first_steps, carry)
        return [grid[0] for name, grid, _ in machine.launches if name.startswith("advance")]


def launches_and_waits(call, *arrays):
    with emulated_card() as cupy:
        arrays = [cupy.asarray(array) for array in arrays]
        machine.launches.clear()
        machine.synchronisations = 0
        call(*arrays)
        return len(machine.launches), machine.synchronisations
