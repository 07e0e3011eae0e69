"""Find small bright spots in a volume with a 3-D top-hat: from file to file under a budget, and with Dask."""

import tempfile
from pathlib import Path

import dask.array as da
import numpy as np

import gpumaxconv as gmc
from gpumaxconv import ndimage

SHAPE, SPOTS, RADIUS = (128, 256, 256), 200, 4


def main() -> None:
    rng = np.random.default_rng(0)
    ball = sum((x - RADIUS) ** 2 for x in np.indices((2 * RADIUS + 1,) * 3, sparse=True)) <= RADIUS**2
    with tempfile.TemporaryDirectory() as folder:
        volume, spots = (
            np.lib.format.open_memmap(Path(folder, name), "w+", "uint16", SHAPE)
            for name in ("in.npy", "out.npy")
        )
        for depth, plane in enumerate(volume):
            plane[...] = 1000 + 20 * depth + 5 * np.arange(SHAPE[2]) + rng.integers(0, 50, SHAPE[1:])
        volume.flat[rng.choice(volume.size, SPOTS, replace=False)] += 600

        with gmc.config_context(max_memory=8 << 20):
            ndimage.white_tophat(volume, footprint=ball, output=spots)
        print(f"Under 8 MiB: {np.count_nonzero(spots > 400)} of {SPOTS} spots")

        lazy = ndimage.white_tophat(da.from_array(volume, chunks=(64, 128, 256)), footprint=ball)
        print(f"With Dask: {(lazy > 400).sum().compute()} of {SPOTS} spots")


if __name__ == "__main__":
    main()
