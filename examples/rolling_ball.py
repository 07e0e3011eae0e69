"""Remove the uneven background of a photograph by rolling a ball under it."""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from skimage import data

import gpumaxconv as gmc


def ball_depths(radius: int) -> NDArray[np.float64]:
    """How far a ball's surface lies below its apex, and +inf beside the ball."""
    y, x = np.ogrid[-radius : radius + 1, -radius : radius + 1]
    squared_height = radius**2 - x**2 - y**2
    return np.where(squared_height >= 0, radius - np.sqrt(np.maximum(squared_height, 0)), np.inf)


def background(image: NDArray[np.generic], radius: int) -> NDArray[np.float64]:
    """The height of the ball's apex as it rolls under the image: a grey erosion."""
    return gmc.maxconvolve(image, ball_depths(radius), "same", semiring="min-plus")


def scipy_background(image: NDArray[np.generic], radius: int) -> NDArray[np.float64]:
    depths = ball_depths(radius)
    inside = np.isfinite(depths)
    structure = np.where(inside, -depths, 0)
    return ndimage.grey_erosion(
        image.astype(float), footprint=inside, structure=structure, mode="constant", cval=np.inf
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--radius", type=int, default=50)
    parser.add_argument("--output", type=Path, default=Path("rolling_ball.png"))
    arguments = parser.parse_args()

    image = data.coins()
    found = background(image, arguments.radius)
    results = {}
    for name, function in ("gpumaxconv", background), ("scipy.ndimage.grey_erosion", scipy_background):
        start = time.perf_counter()
        results[name] = function(image, arguments.radius)
        print(f"{name}: {time.perf_counter() - start:.3f} s")
    if not np.array_equal(*results.values()):
        raise SystemExit("the results differ")
    print("The results are identical.")

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for panel, title, picture in zip(
        axes, ("Before", "Background", "After"), (image, found, image - found), strict=True
    ):
        panel.imshow(picture, cmap="gray", vmin=0, vmax=255)
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
