"""The last release in a process of its own, so that it and this code can take turns on the same input."""

import hashlib
import math
import os
import subprocess
import sys
import time
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path

LAST_RELEASE = "787c762"
_ROOT = Path(__file__).parents[1]


def _timed(job):
    """The seconds of one call, and a digest of its arrays."""
    import gpumaxconv

    name, arguments, options = job
    started = time.perf_counter()
    result = getattr(gpumaxconv, name)(*arguments, **options)
    seconds = time.perf_counter() - started
    result = getattr(result, "total", result)
    parts = result if isinstance(result, tuple) else [result]
    arrays = [x for part in parts for x in (part if isinstance(part, tuple) else [part])]
    # A tolerance leaves the choice of pair open.
    return seconds, None if options.get("rtol") else [hashlib.sha1(x.tobytes()).digest() for x in arrays]


class Release:
    def __init__(self, folder):
        archive = subprocess.check_output(["git", "archive", LAST_RELEASE, "gpumaxconv"], cwd=_ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        self._pipe, theirs = Pipe()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-Wignore", __file__, str(theirs.fileno())],
            env={**os.environ, "PYTHONPATH": str(folder), "GPUMAXCONV_BACKEND": "numpy"},
            pass_fds=[theirs.fileno()],
        )
        theirs.close()

    def race(self, name, *arguments, rounds=3, **options):
        """The best seconds of this code and of the release, warm. Their results must have the same bits."""
        job = name, arguments, options
        ours = theirs = math.inf
        for turn in range(rounds + 1):
            self._pipe.send(job if turn == 0 else None)
            their_seconds, their_digest = self._pipe.recv()
            our_seconds, our_digest = _timed(job)
            assert our_digest == their_digest
            if turn:
                ours, theirs = min(ours, our_seconds), min(theirs, their_seconds)
        return ours, theirs

    def close(self):
        self._pipe.close()
        self._process.wait()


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
