"""Follow a drifting tag around an island: fit its step size by the evidence, and draw where it has been."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import gpumaxconv as gmc

SIDE, DAYS, PACE, NOISE, REACH = 100, 100, 2.0, 1.5, 10
ROWS, COLUMNS = np.indices((SIDE, SIDE))
IS_LAND = np.hypot(ROWS - 50, (COLUMNS - 50) / 1.4) < 15
# The current of each day, in rows and columns.
DRIFT = 1.6 * np.column_stack([np.sin(np.arange(DAYS - 1) / 19), np.cos(np.arange(DAYS - 1) / 19)])


def simulate(rng):
    track = [np.array([18, 50])]
    for drift in DRIFT:
        place = np.full(2, -1)
        while place.min() < 0 or place.max() >= SIDE or IS_LAND[tuple(place)]:
            place = (track[-1] + rng.normal(drift, PACE)).round().astype(int)
        track.append(place)
    fixes = rng.normal(track, NOISE)
    fixes[rng.random(DAYS) < 0.3] = fixes[40:55] = np.nan
    return np.array(track), fixes


def moves(pace):
    """A transition for each day, in logarithms."""
    offsets = np.moveaxis(np.indices((2 * REACH + 1,) * 2) - REACH, 0, -1)
    return -((offsets - DRIFT[:, None, None]) ** 2).sum(axis=-1) / (2 * pace**2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("drifter.png"))
    output = parser.parse_args().output

    truth, fixes = simulate(np.random.default_rng(0))
    squares = (ROWS - fixes[:, 0, None, None]) ** 2 + (COLUMNS - fixes[:, 1, None, None]) ** 2
    # A day with no fix says nothing, but the tag is never on land.
    seen = np.where(IS_LAND, -np.inf, np.nan_to_num(-squares / (2 * NOISE**2)))
    prior, options = (
        np.zeros((SIDE, SIDE)),
        {"log": True, "normalize": True, "transition_index": range(DAYS - 1)},
    )

    paces = np.arange(0.5, 4.1, 0.25)
    evidence = [
        gmc.posterior(prior, seen, moves(pace), smooth=False, **options).log_evidence for pace in paces
    ]
    pace = paces[np.argmax(evidence)]
    log_marginals, _ = gmc.posterior(prior, seen, moves(pace), **options)
    path, _ = gmc.viterbi(prior, seen, moves(pace), **options)
    print(f"The evidence chooses a step of {pace:.2f}, and the truth is {PACE:.2f}")
    print(f"The best path is off by {np.hypot(*(path - truth).T).mean():.2f} on average")

    figure, (chart, fit) = plt.subplots(1, 2, figsize=(10, 4.8), width_ratios=[3, 2], layout="constrained")
    days = chart.imshow(np.exp(log_marginals).sum(axis=0), cmap="Blues", origin="lower")
    chart.contourf(IS_LAND, [0.5, 1], colors="tan")
    chart.plot(*fixes.T[::-1], ".", color="0.5", markersize=3, label="fixes")
    chart.plot(*truth.T[::-1], color="black", linewidth=0.7, label="true track")
    chart.plot(*path.T[::-1], color="tab:orange", linewidth=1.5, label="best path")
    chart.legend(loc="lower right")
    figure.colorbar(days, label="expected days in each cell")
    fit.plot(paces, evidence, "o-")
    fit.set(
        xlabel="step size",
        ylabel="log evidence, up to a constant",
        ylim=(max(evidence) - 40, max(evidence) + 3),
    )
    figure.savefig(output, dpi=90)
    print(f"Wrote {output}")


if __name__ == "__main__":
    main()
