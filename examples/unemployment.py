"""Infer U.S. unemployment claims from the inflation-adjusted S&P 500, as Pfeuffer and Serang did.

Download the full history of three series as CSV, into one folder:
  ICSA.csv        https://fred.stlouisfed.org/series/ICSA
  CPIAUCNS.csv    https://fred.stlouisfed.org/series/CPIAUCNS
  GSPC_daily.csv  https://finance.yahoo.com/quote/%5EGSPC/history
"""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from economy_files import CLAIMS, LAST_DAY, PRICES, STOCKS, read_series
from numpy.typing import NDArray
from scipy import ndimage

import gpumaxconv as gmc

STATES, SYMBOLS = 512, 128
WEEKS = pd.date_range("1967-01-01", LAST_DAY, freq="W-SAT", unit="s")
SPLIT = pd.Timestamp("2005-06-01")
METHODS = {"exact": "auto", "piecewise": gmc.Piecewise(), "projection": gmc.Projection(64)}
# Counts are smoothed and given a floor, or the first week unlike any in training would have no path.
FLOOR = 1e-6


def read_weeks(folder: Path) -> pd.DataFrame:
    """For each week: its claims, and its last close divided by that month's price index."""
    columns = []
    for source in CLAIMS, STOCKS, PRICES:
        path = folder / source.file_name
        series = read_series(path, source)
        if series.index[0] > WEEKS[0] or series.index[-1] < WEEKS[-1] - pd.Timedelta(
            days=26 * (source is PRICES)
        ):
            raise ValueError(
                f"{path} does not cover 1967 to 2014. Download the full history from {source.url}"
            )
        columns.append(series.asof(WEEKS))
    return pd.DataFrame({"claims": columns[0], "index": columns[1] / columns[2]})


def discretise(values: pd.Series, bins: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Each value's bin, and the bins' centres."""
    edges = np.linspace(values.min(), values.max(), bins + 1)
    return np.digitize(values, edges[1:-1]), (edges[:-1] + edges[1:]) / 2


def train(states: NDArray[np.int64], symbols: NDArray[np.int64]) -> list[NDArray[np.float64]]:
    """The prior, the table of P(symbol | state), and the weight of each move."""
    joint = np.zeros((SYMBOLS, STATES))
    np.add.at(joint, (symbols, states), 1)
    joint = ndimage.gaussian_filter(joint, (1, 4)) + FLOOR
    moves = np.bincount(np.diff(states) + STATES - 1, minlength=2 * STATES - 1).astype(float)
    moves = ndimage.gaussian_filter(moves, 1) + FLOOR
    return [joint.sum(axis=0) / joint.sum(), joint / joint.sum(axis=0), moves / moves.sum()]


def decoder(weeks: pd.DataFrame) -> partial[Any]:
    """`viterbi`, given a model that was trained on the weeks before the split, and all the observations."""
    states, symbols = discretise(weeks["claims"], STATES)[0], discretise(weeks["index"], SYMBOLS)[0]
    training = weeks.index < SPLIT
    return partial(gmc.viterbi, *train(states[training], symbols[training]), observations=symbols)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="the folder with the three files")
    parser.add_argument("--output", type=Path, default=Path("unemployment.png"))
    arguments = parser.parse_args()
    try:
        weeks = read_weeks(arguments.folder)
    except ValueError as error:
        raise SystemExit(f"error: {error}") from None

    claims, levels = discretise(weeks["claims"], STATES)[1], discretise(weeks["index"], SYMBOLS)[1]
    training, decode = weeks.index < SPLIT, decoder(weeks)
    print(f"{len(weeks)} weeks, of which {training.sum()} before {SPLIT:%B %Y} train the model.")
    print("The fit is the correlation with the true claims.")
    layout = "{:<11}{:>8}{:>11}{:>12}{:>10}{:>12}{:>11}"
    print(layout.format("", "seconds", "log prob", "same state", "bins off", "fit before", "fit after"))
    paths = {}
    for name, method in METHODS.items():
        decode(observations=[0] * 99, method=method)  # Leaves compiling out of the time.
        start = time.perf_counter()
        paths[name], log_prob = decode(method=method)
        seconds, distance = time.perf_counter() - start, abs(paths[name] - paths["exact"])
        fits = [
            np.corrcoef(claims[paths[name]][part], weeks["claims"][part])[0, 1]
            for part in (training, ~training)
        ]
        agreement = f"{(distance == 0).mean():.0%}", f"{distance.mean():.2f}"
        print(layout.format(name, f"{seconds:.3f}", f"{log_prob:.1f}", *agreement, *np.round(fits, 2)))

    figure, (top, bottom) = plt.subplots(2, figsize=(11, 8), layout="constrained")
    heat = top.pcolormesh(claims / 1000, levels, decode.args[1], norm="log", vmin=1e-4)
    figure.colorbar(heat, label="P(index | claims)")
    top.set(title="Trained likelihood", xlabel="weekly claims (thousands)", ylabel="S&P 500 / CPI")
    bottom.plot(weeks["claims"] / 1000, color="0.65", linewidth=0.8, label="true")
    for (name, path), width in zip(paths.items(), (3, 1.5, 0.7), strict=True):
        bottom.plot(weeks.index, claims[path] / 1000, linewidth=width, label=name)
    bottom.axvline(SPLIT, color="black", linestyle=":", label="end of training")
    bottom.set(title="Viterbi paths", ylabel="weekly claims (thousands)", ylim=(130, 790))
    bottom.legend(ncols=5, loc="upper center")
    figure.savefig(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
