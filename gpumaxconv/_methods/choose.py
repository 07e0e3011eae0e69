"""Which solver suits a call. Exact solvers differ only in speed."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from gpumaxconv._backends.protocol import Backend, Pattern
from gpumaxconv._backends.selection import backend_of
from gpumaxconv._core.encoding import FLOAT64
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.machine import UNLIMITED
from gpumaxconv._core.options import Approximation
from gpumaxconv._core.problem import Call, Problem, Result, internal_call
from gpumaxconv._methods.pnorm import ladder
from gpumaxconv._methods.pnorm.power_sums import least_length
from gpumaxconv._methods.reductions import flat, phases, present_pairs, separable, sparse
from gpumaxconv._methods.search import pruned
from gpumaxconv._methods.search.pattern import sample_pattern
from gpumaxconv._methods.solver import Context, Solver
from gpumaxconv._methods.sums import direct as sums
from gpumaxconv._methods.sums import guaranteed

# Shifted passes come first: where they are quick, present pairs need not even be counted.
REDUCTIONS = sparse, present_pairs, separable, flat, phases
# Where evaluating every pair would take this many times as long as an easy search, the search is tried
# unseen, since handing over then costs little. Nearer than that, a sample of the pairs decides.
CLEAR_ADVANTAGE = 4.0
_SAMPLES_WORTH = 4  # The data is sampled only for a job that takes this many times as long as that.
_PATTERN_SAMPLES = 20  # A search must promise to save this many, to repay its sample, trial and threads.
# A job is brief if it takes less time than this many samples, as two vectors of 3,000 entries do. Then a
# glance at a few entries rules out most reductions.
_BRIEF = 800
_FEW_WEIGHTS = 256  # With no more, a device gains too little from any reduction to repay waiting for it.


def _approximation(call: Call, backend: Backend, method: Approximation) -> Solver:
    def working_bytes(frame: Frame) -> int:
        fits = frame.items * least_length(frame.item) <= backend.longest_transform
        return ladder.working_bytes(frame, method) if fits else UNLIMITED

    seconds, kept = ladder.seconds(call.frame, method, backend.costs), call.kept
    return Solver(
        repr(method),
        "it was asked for",
        seconds,
        working_bytes,
        lambda p: ladder.approximate(p, backend, method, kept),
        "pnorm",
    )


def direct(call: Call, backend: Backend, reason: str, density: float = 1.0) -> Solver:
    if call.objective.sums:
        working_bytes = partial(sums.working_bytes, backend=backend)
        run = partial(sums.sum_directly, backend=backend)
        return Solver("direct", reason, sums.seconds(call.frame, backend), working_bytes, run)
    kind = call.encoding.dtype, call.objective.indices
    seconds = backend.direct_seconds(call.frame, *kind, density)
    return Solver("direct", reason, seconds, lambda frame: backend.direct_bytes(frame, *kind), backend.direct)


def _search(call: Call, backend: Backend, reason: str, pattern: Pattern = Pattern.CLUSTERED) -> Solver:
    seconds = backend.search_seconds(call.frame, call.objective.indices, pattern)
    return Solver(
        "pruned",
        reason,
        seconds,
        lambda frame: pruned.working_bytes(frame, call.encoding.dtype, call.objective.indices, backend),
        lambda problem: pruned.pruned(problem, backend, may_hand_over=call.method == "auto"),
        "search",
    )


def _direct_or_search(call: Call, backend: Backend, every_pair: Solver, room: float) -> Solver:
    """By the shapes alone."""
    search = _search(call, backend, "most pairs can usually be ruled out; the rest is handed over to direct")
    if every_pair.seconds <= search.seconds + _PATTERN_SAMPLES * backend.costs.sample:
        return every_pair
    if room < math.inf and search.working_bytes(call.frame) > room:
        return every_pair
    return search


def _judged_by_sample(call: Call, backend: Backend, search: Solver, room: float) -> Solver:
    """The search, or `direct` if a sample shows that few pairs can be ruled out, as on a straight slope."""
    found = sample_pattern(call, call.budget.cap(room))
    if found is None:
        return search
    reason = f"a sample shows pairs that are {found.pattern.value}"
    every_pair = direct(call, backend, reason, found.density)
    if found.pattern is Pattern.CROWDED:
        return every_pair
    return min(every_pair, _search(call, backend, reason, found.pattern), key=lambda solver: solver.seconds)


def _unless_compiling_costs_more(call: Call, backend: Backend, solver: Solver) -> Solver:
    """NumPy cannot stand in for a search, as it can for the other kernels. `direct` does."""
    kind = call.encoding.dtype, call.objective.indices
    compiling = backend.compiling(solver.kernels, *kind) if solver.kernels in ("search", "listing") else None
    if compiling is None:
        return solver
    saving = backend.first_direct_seconds(call.frame, *kind) - solver.seconds
    if compiling.is_repaid(saving):
        return solver

    def run(problem: Problem) -> Result:
        compiling.forgo(max(saving, 0.0))
        return backend.direct(problem)

    return direct(call, backend, f"the job would not repay compiling {solver.name}")._replace(run=run)


def _reductions_to_try(call: Call, context: Context, may_sample: bool) -> Sequence[Any]:
    if not may_sample:
        return () if call.constant is None else (flat,)
    is_brief = context.rival.seconds < _BRIEF * context.backend.costs.sample
    if is_brief and context.is_plain():
        return (separable, phases) if call.objective.rtol or call.objective.atol else (phases,)
    return REDUCTIONS


def _for_sums(call: Call, backend: Backend, room: float) -> Solver:
    every_pair = direct(call, backend, "there are too few pairs per output for an FFT to pay")
    seconds = guaranteed.fft_seconds(call.frame, backend)
    if not seconds < guaranteed.RISKED_SHARE * every_pair.seconds:
        return every_pair
    working_bytes, budget = partial(guaranteed.working_bytes, backend=backend), call.budget
    if room < math.inf and working_bytes(call.frame) > room:
        return every_pair

    def maximise(problem: Problem) -> Result:
        floor_room = (
            math.inf if budget.limit is None else pruned.working_bytes(problem.frame, FLOAT64, False, backend)
        )
        return choose(internal_call(problem, budget), backend, room=floor_room).run(problem)

    run = partial(guaranteed.sum_within_tolerance, backend=backend, maximise=maximise)
    return Solver("tilted FFTs", "they are within the tolerance", seconds, working_bytes, run, "pnorm")


def choose(call: Call, backend: Backend, may_sample: bool = True, room: float = math.inf) -> Solver:
    """Unless it was asked for, a solver that needs more than `room` bytes gives place to `direct`."""
    if not isinstance(call.method, str):
        return _approximation(call, backend, call.method)
    if call.method == "direct":
        return direct(call, backend, "it was asked for")
    if call.objective.sums:
        return _for_sums(call, backend, room)
    if call.method == "pruned":
        search = _search(call, backend, "it was asked for")
        if search.seconds < math.inf:
            return search
        return direct(call, backend, "a search needs Numba's compiler")
    every_pair = direct(call, backend, "there are too few pairs per output for a search to pay")
    worth_looking = _SAMPLES_WORTH * backend.costs.sample
    if every_pair.seconds < worth_looking and call.constant is None:
        return every_pair
    weights = min(math.prod(call.frame.item.a_shape), math.prod(call.frame.item.b_shape))
    repays_waiting = weights > _FEW_WEIGHTS or backend_of(call.xp).costs.wait == 0
    may_sample = may_sample and call.objective.may_wait and repays_waiting
    context = Context(call, backend, _direct_or_search(call, backend, every_pair, room))
    for reduction in _reductions_to_try(call, context, may_sample):
        proposal = reduction.propose(call, context)
        if proposal and (room == math.inf or proposal.working_bytes(call.frame) <= room):
            stalls = proposal.replaces_search and context.rival.name == "pruned"
            to_beat = every_pair if stalls else context.rival
            if proposal.seconds < to_beat.seconds:
                context.rival = proposal
                if proposal.seconds < worth_looking:
                    break
    best = context.rival
    is_close = best.name == "pruned" and every_pair.seconds < CLEAR_ADVANTAGE * best.seconds
    if may_sample and is_close:
        best = _judged_by_sample(call, backend, best, room)
    return _unless_compiling_costs_more(call, backend, best)
