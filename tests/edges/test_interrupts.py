"""Ctrl-C at each line of a call in turn. After each, a different call must be right."""

import gc
import itertools
import sys
from pathlib import Path

import numpy as np
import pytest

import gpumaxconv as gmc
from tests.conftest import assert_identical

PACKAGE = str(Path(gmc.__file__).parent)


def lines_of(call, interrupt_at=None):
    """Each line of the package that the call reaches in this thread, up to the one that it is stopped at."""
    seen = {}

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        line = frame.f_code.co_filename, frame.f_lineno
        seen[line] = None
        if event == "line" and line == interrupt_at:
            raise KeyboardInterrupt
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        pass
    finally:
        sys.settrace(previous)
    return list(seen)


def decoding(rng):
    model = rng.random(300), rng.random((3, 300)), rng.random(401) ** rng.integers(1, 9)
    return lambda: gmc.viterbi(*model).path


def approximate_decoding(rng):
    model = rng.random(30), rng.random((3, 30)), rng.random(9)
    return lambda: gmc.max_marginals(*model, method=gmc.PNorm(4))


def smoothing(rng):
    model = rng.random(30), rng.random((3, 30)), rng.random((2, 9))
    return lambda: gmc.posterior(*model, transition_index=[1, 0], wrap=True).log_marginals


def searching(rng):
    a, b = rng.random((2, 4200))
    return lambda: gmc.argmaxconvolve(a, b, method="pruned").indices


def filtering_in_blocks(rng):
    image, structure = rng.random((70, 60)), rng.random((3, 3))

    def call():
        with gmc.config_context(max_memory=600_000):
            return gmc.ndimage.white_tophat(image, structure=structure)

    return call


def packing(rng):
    factors = [rng.random(4), rng.random(3), *(np.r_[1, np.zeros(n), rng.random()] for n in (20, 30))]
    return lambda: np.concatenate(gmc.ConvolutionTree(factors).max_marginals(np.ones(58)))


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")  # An interrupt in a finalizer.
@pytest.mark.parametrize(
    "make_call", [decoding, approximate_decoding, smoothing, searching, filtering_in_blocks, packing]
)
def test_the_next_call_is_right(make_call, rng):
    interrupted, *others = (make_call(rng) for _ in range(3))
    expected, settings = [call() for call in others], (gmc.get_config(), np.geterr())
    lines = [
        line
        for line in lines_of(interrupted)
        if make_call is not filtering_in_blocks or "config" not in line[0]
    ]
    assert len(lines) > 200
    for line, number in zip(lines, itertools.cycle(range(2))):
        lines_of(interrupted, line)
        gc.collect(0)
        assert_identical(others[number](), expected[number])
        assert (gmc.get_config(), np.geterr()) == settings
