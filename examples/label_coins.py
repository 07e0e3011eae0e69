"""Label the coins of a photograph. The script runs as it stands with `from scipy import ndimage`."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from skimage import data

from gpumaxconv import ndimage


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("label_coins.png"))
    arguments = parser.parse_args()

    image = data.coins()
    smooth = ndimage.gaussian_filter(image.astype(float), 1)
    bright = ndimage.white_tophat(smooth, size=71) > 45
    coins = ndimage.binary_fill_holes(ndimage.binary_opening(bright, iterations=2))
    depth = ndimage.distance_transform_edt(coins)
    labels, count = ndimage.label(depth > 10)
    print(f"{count} coins, with cores of {np.bincount(labels.ravel())[1:].tolist()} pixels")

    figure, panels = plt.subplots(1, 4, figsize=(12, 2.7), layout="constrained")
    pictures = {
        "Photograph": (image, "gray"),
        "Thresholded, opened and filled": (coins, "gray"),
        "Distance to the background": (depth, "magma"),
        "Labels": (labels, "nipy_spectral"),
    }
    for panel, (title, (picture, colours)) in zip(panels, pictures.items(), strict=True):
        panel.imshow(picture, cmap=colours, interpolation="nearest")
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(arguments.output, dpi=80)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
