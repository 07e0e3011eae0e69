"""Viterbi decoding of a sequence as it arrives."""

import math
import operator
from typing import Any, NamedTuple

import numpy as np

from gpumaxconv._backends import selection
from gpumaxconv._backends.protocol import Backend
from gpumaxconv._backends.tables.survivors import DEAD, NO_LAG, Arrivals, Steps, scratch_lines
from gpumaxconv._backends.tables.trellis import Chunk, Prepared, make_moves
from gpumaxconv._core.arrays import to_host
from gpumaxconv._core.config import current
from gpumaxconv._core.isolation import isolated
from gpumaxconv._core.options import check_flag
from gpumaxconv._core.slabs import slab_entries
from gpumaxconv._core.types import Array
from gpumaxconv._engine.destination import Destination
from gpumaxconv._engine.intake import take_in
from gpumaxconv._inference.hmm import arguments
from gpumaxconv._inference.hmm.decoder import no_path
from gpumaxconv._inference.hmm.model import check_entries, logarithm, unravel
from gpumaxconv._inference.hmm.recursion import Recursion
from gpumaxconv._inference.hmm.transition import Transitions
from gpumaxconv._inference.hmm.viterbi import ViterbiResult

_SPARE_STEPS, _SPARE_SCORES = 256, 1 << 16  # Room for new steps, so that the undecided ones seldom move.
_CHUNK_ARRAYS = 4  # A chunk of a long push takes this many times a slab's usual memory.
_HOST, _NO_MESSAGES = Destination(), np.empty((0, 0))


class _State(NamedTuple):
    """A push replaces it only once it has succeeded, and writes only beyond its rows."""

    steps: Steps
    first: int  # The undecided rows.
    stop: int
    pushed: int

    def moved(self, spare_rows: int) -> "_State":
        """To new arrays. The newest row stays even once it is decided, since the next follows from it."""
        kept = max(0, min(self.first, self.stop - 1))
        steps = self.steps.moved(kept, self.stop, self.stop - kept + spare_rows)
        return _State(steps, self.first - kept, self.stop - kept, self.pushed)


def _parse_lag(lag: Any) -> int:
    if lag is None:
        return NO_LAG
    if isinstance(lag, bool) or not hasattr(lag, "__index__") or operator.index(lag) < 0:
        raise ValueError(f"lag must be None, or a whole number of steps, 0 or more; got {lag!r}")
    return min(operator.index(lag), NO_LAG)


class OnlineViterbi:
    """Decode one sequence as it arrives, in memory that follows only the undecided steps.

    Parameters
    ----------
    prior, transition, log, normalize, wrap
        As in `viterbi`.
    lag : int, optional
        Without it, a step is decided once all the best paths agree on it, and the pieces are `viterbi`'s
        path. With it, step t gets the state that `viterbi` gives it on the first ``t + lag + 1`` steps.

    Examples
    --------
    >>> decoder = OnlineViterbi([1, 1, 1], [0.1, 0.3, 0.6], lag=1)
    >>> decoder.push([[0.8, 0.1, 0.1], [0.3, 0.4, 0.3]])
    array([0])
    >>> decoder.finish().path
    array([1])
    """

    @isolated
    def __init__(
        self,
        prior: Any,
        transition: Any,
        /,
        *,
        log: bool = False,
        normalize: bool = False,
        wrap: Any = False,
        lag: int | None = None,
    ) -> None:
        check_flag("log", log)
        check_flag("normalize", normalize)
        named, self._mends = {"prior": prior, "transition": transition}, arguments.masked_mends(log)
        (prior, transition), self._destination = take_in(named, masked_mends=self._mends)
        arguments.check_grid(prior)
        arguments.check_transition_shape(transition, prior.ndim, is_table=False)
        self._grid, self._is_log, self._lag = prior.shape, log, _parse_lag(lag)
        with self._destination.activate():
            check_entries({"prior": prior, "transition": transition}, log)
            log_prior, logs = (logarithm(to_host(array), log) for array in (prior, transition))
        transitions = Transitions.of(logs[None], prior.shape, arguments.parse_wrap(wrap, prior.ndim))
        self._log_totals = np.zeros(prior.size)
        if normalize:
            transitions, totals = arguments.normalised(transitions, transitions.totals())
            self._log_totals = totals.at(None)
        self._band = transitions.band(sums=False)
        self._moves = make_moves(self._band)
        self._lines = scratch_lines(self._moves)
        self._recursions: dict[Backend, Recursion] = {}
        self._log_prior = log_prior.reshape(1, -1)
        self._state: _State | None = _State(Steps.blank(0, prior.size), 0, 0, 0)

    def __getstate__(self) -> dict[str, Any]:
        """A copy shares no rows, and prepares its own back ends."""
        state = self._state and self._state.moved(0)
        return {**self.__dict__, "_recursions": {}, "_lines": self._lines.copy(), "_state": state}

    def _open_state(self) -> _State:
        if self._state is None:
            raise RuntimeError("this decoder has finished; make a new OnlineViterbi for another sequence")
        return self._state

    def _backend(self, destination: Destination) -> Backend:
        """One sequence cannot repay a GPU its transfers, so host arrays go there only on demand."""
        setting = current().backend
        on_gpu = setting == "cupy" or (setting == "auto" and destination.device is not None)
        return selection.require_gpu() if on_gpu else selection.cpu()

    def _take(self, likelihood: Any) -> tuple[Array, Destination]:
        destination = self._destination
        if type(likelihood) is not np.ndarray or likelihood.dtype.kind != "f" or likelihood.itemsize > 8:
            (likelihood,), origin = take_in({"likelihood": likelihood}, (), True, self._mends)
            if origin.wrap is not None or origin.device is not None:
                destination = origin
        if likelihood.shape[1:] != self._grid and likelihood.shape != (0,):
            raise ValueError(
                f"likelihood has shape {likelihood.shape}, but prior has shape {self._grid}; give likelihood "
                f"the shape (steps, {', '.join(map(str, self._grid))}), as likelihood[None] does for one step"
            )
        return likelihood, destination

    def _with_room(self, state: _State, arriving: int) -> _State:
        if state.stop + arriving <= len(state.steps.path):
            return state
        spare_rows = min(_SPARE_STEPS, _SPARE_SCORES // self._log_prior.size)
        return state.moved(state.stop - state.first + 2 * arriving + spare_rows)

    def _messages(self, state: _State, logs: Array, recursion: Recursion, backend: Backend) -> Array:
        """Into each of these steps. The recursion takes up from the newest row, or else from the prior."""
        scores = np.empty((1 + len(logs), logs.shape[1]))
        scores[0] = 0.0
        np.subtract(logs, self._log_totals, out=scores[1:])
        if state.pushed:
            first, carry = 0, state.steps.scores[state.stop - 1 : state.stop]
        else:
            first, carry = 1, self._log_prior
        messages, carry = backend.take(scores[None]), backend.take(carry.copy())
        if first < len(logs):
            recursion.run(Chunk(messages, np.array([[first, len(logs)]])), carry, keep_messages=True)
        messages[0, -1] = carry[0]
        return to_host(messages)[0, 1:]

    def _advanced(self, state: _State, logs: Array, backend: Backend) -> tuple[_State, Array]:
        """With the states that these host log likelihoods decide."""
        if backend not in self._recursions:
            self._recursions[backend] = Recursion(self._band, "auto", backend)
        recursion, count = self._recursions[backend], len(logs)
        host: Any = backend if backend.xp is np else selection.cpu()
        is_lone = count == 1 and state.pushed and host is backend and recursion.in_kernel
        messages = _NO_MESSAGES if is_lone else self._messages(state, logs, recursion, backend)
        steps, first, stop, pushed = self._with_room(state, count)
        arrivals = Arrivals(messages, logs, self._log_totals, self._lines, first, stop, self._lag)
        undecided = host.trace_survivors(self._moves, steps, arrivals)
        if undecided < 0:
            step = int((steps.best[stop : stop + count] < 0).argmax())
            if steps.best[stop + step] == DEAD:
                raise no_path(pushed + step)
            raise OverflowError(
                "a path's log score overflows float64; subtract a constant from the logarithms"
            )
        return _State(steps, undecided, stop + count, pushed + count), steps.path[first:undecided].copy()

    def _given(self, states: Array, destination: Destination) -> Any:
        path = states if len(self._grid) == 1 else np.stack(unravel(states, self._grid), axis=1)
        return path if destination == _HOST else destination.give(path)

    @isolated
    def push(self, likelihood: Any) -> Any:
        """Take more steps, shaped (steps, *S). Returns the next states that are now decided, perhaps none.

        If it raises, the decoder is as it was.
        """
        state, (likelihood, destination) = self._open_state(), self._take(likelihood)
        pieces, size = [], self._log_prior.size
        length = 1 if len(likelihood) == 1 else max(1, slab_entries(np) // (_CHUNK_ARRAYS * size))
        with destination.activate():
            backend = self._backend(destination)
            for first in range(0, len(likelihood), length):
                logs = logarithm(to_host(likelihood[first : first + length]), self._is_log).reshape(-1, size)
                if not logs.item(logs.argmax()) < math.inf:  # That finds NaN too, sooner than `max`.
                    check_entries({"likelihood": likelihood}, self._is_log)
                state, decided = self._advanced(state, logs, backend)
                pieces.append(decided)
            states = pieces[0] if len(pieces) == 1 else np.concatenate([np.empty(0, np.int64), *pieces])
            path = self._given(states, destination)
        self._state, self._destination = state, destination
        return path

    @isolated
    def finish(self) -> ViterbiResult:
        """The remaining states, and `viterbi`'s score for the whole, up to rounding. It ends the decoder."""
        steps, first, stop, pushed = self._open_state()
        if not pushed:
            raise ValueError("no steps have been pushed; push at least one before finish()")
        path, destination = np.empty((1, stop - first), np.int64), self._destination
        if first < stop:
            host = selection.cpu()
            path[0, -1] = steps.best[stop - 1]
            chunk = Chunk(steps.scores[None, first:stop], np.array([[0, stop - first - 1]]))
            host.backtrack(Prepared(self._moves), chunk, path, path[:, -1].copy())
        with destination.activate():
            log_prob = destination.give(np.array(steps.best_scores[stop - 1]))[()]
            result = ViterbiResult(self._given(path[0], destination), log_prob)
        self._state = None
        return result
