"""The last release and this code take turns on the same input, each in a process of its own.

The harness's own process would not be a fair side: it has loaded every peer, and overrides settings.
"""

import hashlib
import operator
import os
import subprocess
import sys
import time
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path

LAST_RELEASE = os.environ.get("GPUMAXCONV_BENCH_COMMIT", "a655fa4")
_ROOT = Path(__file__).parents[1]
_LEAST_SECONDS = 0.1  # A short job gets more rounds, until it has run for this long.


def _timed(job):
    """The seconds of one call, and a digest of its arrays."""
    import gpumaxconv

    name, arguments, options = job
    started = time.perf_counter()
    result = operator.attrgetter(name)(gpumaxconv)(*arguments, **options)
    seconds = time.perf_counter() - started
    result = getattr(result, "total", result)
    parts = result if isinstance(result, tuple) else [result]
    arrays = [x for part in parts for x in (part if isinstance(part, tuple) else [part])]
    # A tolerance leaves the choice of pair open.
    return seconds, None if options.get("rtol") else [hashlib.sha1(x.tobytes()).digest() for x in arrays]


class _Side:
    def __init__(self, folder):
        self._pipe, theirs = Pipe()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-Wignore", __file__, str(theirs.fileno())],
            env={**os.environ, "PYTHONPATH": str(folder), "GPUMAXCONV_BACKEND": "numpy"},
            pass_fds=[theirs.fileno()],
        )
        theirs.close()

    def timed(self, job=None):
        """Of this job, or else of the last one."""
        self._pipe.send(job)
        return self._pipe.recv()

    def close(self):
        self._pipe.close()
        self._process.wait()


class Release:
    def __init__(self, folder):
        archive = subprocess.check_output(["git", "archive", LAST_RELEASE, "gpumaxconv"], cwd=_ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        self._ours, self._theirs = _Side(_ROOT), _Side(folder)

    def race(self, name, *arguments, rounds=3, **options):
        """The best seconds of this code and of the release, warm. Their results must have the same bits."""
        job = name, arguments, options
        _, expected = self._theirs.timed(job)
        self._ours.timed(job)
        ours, theirs = [], []
        while len(ours) < rounds or sum(theirs) < _LEAST_SECONDS:
            theirs.append(self._theirs.timed()[0])
            seconds, digest = self._ours.timed()
            assert digest == expected
            ours.append(seconds)
        return min(ours), min(theirs)

    def close(self):
        self._ours.close()
        self._theirs.close()


def _serve(pipe):
    from gpumaxconv._backends.selection import compiled

    compiled()
    job = None
    try:
        while True:
            job = pipe.recv() or job
            pipe.send(_timed(job))
    except EOFError:
        return


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
