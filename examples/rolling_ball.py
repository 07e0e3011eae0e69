"""Remove the uneven background of a photograph by rolling a ball under it."""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from skimage import data, restoration

from gpumaxconv import ndimage


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--radius", type=int, default=50)
    parser.add_argument("--output", type=Path, default=Path("rolling_ball.png"))
    arguments = parser.parse_args()

    image = data.coins()
    background = ndimage.rolling_ball(image, radius=arguments.radius)  # The first call loads the kernels.
    for name, module in ("gpumaxconv", ndimage), ("scikit-image", restoration):
        start = time.perf_counter()
        found = module.rolling_ball(image, radius=arguments.radius)
        print(f"{name}: {time.perf_counter() - start:.3f} s")
        if not np.array_equal(found, background):
            raise SystemExit("the results differ")
    print("The results are identical.")

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
    pictures = {"Before": image, "Background": background, "After": image - background}
    for panel, (title, picture) in zip(axes, pictures.items(), strict=True):
        panel.imshow(picture, cmap="gray", vmin=0, vmax=255)
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(arguments.output, dpi=80)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
