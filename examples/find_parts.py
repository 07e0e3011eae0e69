"""Find a face by its parts, which are joined by springs (Felzenszwalb and Huttenlocher, 2005)."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from skimage import color, data, feature, transform

import gpumaxconv as gmc

# In scikit-image's photograph of the astronaut Eileen Collins, by NASA: the eyes, the nose and the mouth.
PARTS = np.array([[101, 203], [104, 246], [126, 224], [146, 222]])
RADIUS, STIFFNESS, SCALE, NOISE = 8, 0.004, 1.12, 0.2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("find_parts.png"))
    output = parser.parse_args().output

    photograph = color.rgb2gray(data.astronaut())
    templates = [photograph[y - RADIUS : y + RADIUS + 1, x - RADIUS : x + RADIUS + 1] for y, x in PARTS]
    scene = np.random.default_rng(0).normal(transform.rescale(photograph, SCALE), NOISE)
    costs = np.array([1 - feature.match_template(scene, part, pad_input=True) for part in templates])

    # For every place where a part's spring could rest: its best compromise, and where that lies.
    best, sources = gmc.distance_transform(costs, STIFFNESS, axes=(1, 2), return_indices=True)
    offsets = PARTS - PARTS[2]
    total = sum(np.roll(part, -offset, axis=(0, 1)) for part, offset in zip(best, offsets, strict=True))
    rests = np.unravel_index(total.argmin(), scene.shape) + offsets
    joined = np.transpose(np.unravel_index(sources[range(len(PARTS)), *rests.T], scene.shape))
    alone = np.transpose(np.unravel_index(costs.reshape(len(PARTS), -1).argmin(axis=1), scene.shape))
    for name, places in ("Alone", alone), ("With springs", joined):
        print(f"{name}, the worst part is off by {np.hypot(*(places - SCALE * PARTS).T).max():.0f} pixels")

    figure, panels = plt.subplots(1, 3, figsize=(11, 3.9), layout="constrained")
    titles = "Each part alone (blue), and with springs", "The mouth's costs", "Their distance transform"
    for panel, image, title in zip(panels, (scene.clip(0, 1), costs[-1], best[-1]), titles, strict=True):
        panel.imshow(image, cmap="gray")
        panel.set(title=title, xticks=[], yticks=[])
    panels[0].plot(*alone.T[::-1], "x", color="deepskyblue", markersize=9, markeredgewidth=2)
    panels[0].plot(*joined.T[::-1], "o", color="tab:orange", markersize=4)
    figure.savefig(output, dpi=80)
    print(f"Wrote {output}")


if __name__ == "__main__":
    main()
