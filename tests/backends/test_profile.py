"""The virtual device's profile and its model, on kernels whose counts are known by hand."""

import numpy as np
import pytest

from benchmarks import modelled
from tests import virtual_gpu
from tests.virtual_gpu import model
from tests.virtual_gpu.profiling import Record

THREADS, BLOCKS = 64, 8
COUNT = THREADS * BLOCKS


def profiled(cupy, body, number=1, dtype="float"):
    """Of a kernel with arrays `x` and `y`, a number `n`, and its thread's number `i`."""
    source = f"""extern "C" __global__ void known({dtype}* x, {dtype}* y, int n) {{
        const int i = blockIdx.x * blockDim.x + threadIdx.x; {body} }}"""
    x, y = cupy.zeros((2, 64 * COUNT), dtype[0])
    with virtual_gpu.profile() as records:
        cupy.RawKernel(source, "known")((BLOCKS,), (THREADS,), (x, y, np.int32(number)))
    (record,) = records
    assert (record.name, record.blocks, record.threads) == ("known", BLOCKS, THREADS)
    return record


@pytest.mark.parametrize(
    ("body", "number", "read", "once_a_block"),
    [
        ("y[i] = x[i * n];", 1, COUNT // 8, COUNT // 8),
        ("y[i] = x[i * n];", 8, COUNT, COUNT),
        ("y[i] = x[i * n];", 0, COUNT // 32, BLOCKS),
        ("y[i] = x[i + n];", 1, 5 * COUNT // 32, 9 * BLOCKS),
        ("float s = 0; for (int k = 0; k < n; ++k) s += x[i * n + k]; y[i] = s;", 8, 8 * COUNT, COUNT),
        (
            "__shared__ float s[64]; s[threadIdx.x] = x[i]; __syncthreads();"
            "y[i] = (n ? s : x)[63 - threadIdx.x];",
            1,
            COUNT // 8,
            COUNT // 8,
        ),
    ],
)
def test_sectors(virtual_cupy, body, number, read, once_a_block):
    record, written = profiled(virtual_cupy, body, number), COUNT // 8
    assert (record.sectors, record.block_sectors) == (read + written, once_a_block + written)


def test_instructions_of_a_loop_that_one_thread_takes(virtual_cupy):
    body = "double s = x[i];\n#pragma unroll 1\nfor (int k = 0; k < (i ? 1 : n); ++k) s = s * s; y[i] = s;"
    short, long = (profiled(virtual_cupy, body, turns, "double") for turns in (1, 101))
    assert short.instructions == COUNT * short.longest
    # A turn multiplies, counts, compares and branches.
    assert long.instructions - short.instructions == long.longest - short.longest == 400
    assert long.issues - short.issues == 400
    assert (short.float64_issues, long.float64_issues) == (COUNT // 32, COUNT // 32 + 100)


def test_cupys_own_launches_are_recorded_only_while_it_is_open(virtual_cupy):
    x = virtual_cupy.ones(4096, "float32")
    virtual_gpu.launches.clear()
    with virtual_gpu.profile() as records:
        virtual_cupy.fft.rfft((x + x).cumsum()).real.sum()
    names = list(virtual_gpu.launches)
    assert float((x + x)[0]) == 2
    assert [record.name for record in records] == names
    assert records[0].sectors == 3 * 4096 // 8
    assert 8 <= records[0].resources(80)[0] <= 32


def test_the_model_takes_the_greatest_of_three_times():
    card = model.Card("round", 80, 10, 1e9, 320e9, 2, 64, 32, 100 << 10, 64)
    idle = Record("by hand", 1000, 256, 0, 0, 0, 0, 0, 0)
    for counts, times in [
        ({"sectors": 10**7, "block_sectors": 10**7}, (1e-3, 0, 0)),
        ({"sectors": 10**7}, (5e-4, 0, 0)),
        ({"issues": 64 * 10**6}, (0, 1.6e-3, 6e-4)),
        ({"issues": 64 * 10**6, "dynamic_bytes": 60 << 10}, (0, 1.6e-3, 4.8e-3)),
        ({"issues": 64 * 10**6, "blocks": 1}, (0, 1.6e-2, 4.8e-2)),
        ({"float64_issues": 10**6}, (0, 1.6e-3, 0)),
        ({"longest": 10**6}, (0, 0, 6e-3)),
    ]:
        assert card.times(idle._replace(**counts)) == pytest.approx(times)
        assert card.seconds([idle._replace(**counts)]) == pytest.approx(max(times))
    assert card.scaled(5).bandwidth == 160e9


@pytest.mark.parametrize(
    "job", [name for name in modelled.JOBS if "disc" not in name and "layer" not in name]
)
def test_the_kernels_meet_their_modelled_targets(virtual_cupy, job):
    found = modelled.run(job)
    assert max(found[card.name] for card in modelled.LARGE_CARDS) <= modelled.JOBS[job][1]
