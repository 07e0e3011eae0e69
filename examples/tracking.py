"""Track a faint point that wanders over a 2-D grid, through frames in which noise is usually brighter."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import gpumaxconv as gmc

SIDE, STEPS, BRIGHTNESS, PACE = 96, 150, 3.5, 1.5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("tracking.png"))
    output = parser.parse_args().output

    rng = np.random.default_rng(3)
    truth = np.clip(SIDE // 2 + rng.normal(0, PACE, (STEPS, 2)).round().cumsum(axis=0), 0, SIDE - 1).astype(
        int
    )
    frames = rng.normal(size=(STEPS, SIDE, SIDE))
    frames[np.arange(STEPS), *truth.T] += BRIGHTNESS

    # Up to a constant, these are the logarithms of a Gaussian step and of each pixel's likelihood ratio.
    y, x = np.ogrid[-6:7, -6:7]
    path, _ = gmc.viterbi(
        np.zeros((SIDE, SIDE)), BRIGHTNESS * frames, -(x**2 + y**2) / (2 * PACE**2), log=True
    )
    brightest = np.column_stack(np.unravel_index(frames.reshape(STEPS, -1).argmax(axis=1), (SIDE, SIDE)))
    for name, guess in ("The brightest pixel", brightest), ("The Viterbi path", path):
        print(f"{name} is the true one in {(guess == truth).all(axis=1).mean():.0%} of the frames")

    figure, axes = plt.subplots(figsize=(6, 6), layout="constrained")
    axes.plot(*brightest.T[::-1], ".", color="0.7", label="brightest pixel of each frame")
    axes.plot(*truth.T[::-1], color="black", linewidth=3, label="true track")
    axes.plot(*path.T[::-1], color="tab:orange", linewidth=1, label="Viterbi path")
    axes.set(xlim=(0, SIDE), ylim=(0, SIDE), xlabel="column", ylabel="row", aspect="equal")
    axes.legend()
    figure.savefig(output)
    print(f"Wrote {output}")


if __name__ == "__main__":
    main()
