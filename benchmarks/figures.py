"""The manual's explanatory figures, and the examples' pictures. Nothing here is timed."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gpumaxconv as gmc
from benchmarks.workloads import terrain, uniform, workload

EXAMPLES = Path(__file__).parents[1] / "examples"
PICTURED = (
    "rolling_ball",
    "label_coins",
    "find_parts",
    "pitch_tracking",
    "learn_structure",
    "noisy_total",
    "drifter",
)
BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#999999"


def _draw_skipped_blocks(panel, size=256, width=8):
    a, b = (x[: size * 8 : 8] + 0.05 for x in workload(terrain, (size * 64,)))
    best, indices = gmc.argmaxconvolve(a, b)
    bounds = np.outer(a.reshape(-1, width).max(axis=1), b.reshape(-1, width).max(axis=1))
    corners = np.add.outer(*[np.arange(0, size, width)] * 2)
    worst = np.lib.stride_tricks.sliding_window_view(best, 2 * width - 1).min(axis=1)[corners]
    panel.imshow(bounds >= worst, cmap="Blues", vmax=3, origin="lower", extent=(0, size, 0, size))
    panel.plot(np.arange(len(best)) - indices, indices, ".", color=ORANGE, markersize=2)
    panel.set(
        title="Best pairs, and blocks that\ntheir maxima cannot rule out",
        xlabel="position in b",
        ylabel="position in a",
    )


def _draw_bounds(panel):
    x = np.arange(64)
    scores = -((x - 90) ** 2) / 2000 + 0.05 * np.sin(x / 2)
    slope = np.polyfit(x, scores, 1)[0]
    panel.plot(x, scores, ".", color=GREY, label="scores")
    panel.plot(x, np.full(64, scores.max()), color=BLUE, label="maximum")
    panel.plot(x, slope * x + (scores - slope * x).max(), color=ORANGE, label="plane")
    panel.set(title="A block's two bounds", xlabel="position in the block", ylabel="score")
    panel.legend(loc="lower right")


def _draw_listing(panel, size=64):
    a, b = (np.sort(x)[::-1] for x in workload(uniform, (size,)))
    pairs = np.outer(a, b)
    panel.imshow(pairs > np.quantile(pairs, 0.85), cmap="Blues", vmax=3, origin="lower")
    panel.set(
        title="The listing: pairs above a threshold", xlabel="rank in b's cell", ylabel="rank in a's cell"
    )


def _search(path):
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    for draw, panel in zip(
        (_draw_skipped_blocks, _draw_bounds, _draw_listing), figure.subplots(1, 3), strict=True
    ):
        draw(panel)
    figure.savefig(path, dpi=90)


def _reductions(path):
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    series, folded, chords = figure.subplots(1, 3, width_ratios=[1.6, 1, 1])
    hours = np.sin(2 * np.pi * np.arange(480) / 24) + 0.1 * np.random.default_rng(0).normal(size=480)
    series.plot(hours[:144], color=BLUE)
    series.set(title="Hourly data: neighbours differ", xlabel="hour")
    folded.imshow(hours.reshape(-1, 24).T, cmap="Blues", aspect="auto")
    folded.set(title="Folded by phase: they are alike", xlabel="day", ylabel="hour of the day")
    for y in range(-7, 8):
        reach = int((49 - y * y) ** 0.5) + 0.5
        chords.barh(y, 2 * reach, 0.8, -reach, color=BLUE, alpha=0.25 + reach / 10)
    chords.set(title="A disc as 15 chords", aspect="equal")
    figure.savefig(path, dpi=90)


def draw_all(folder):
    _search(folder / "search.png")
    _reductions(folder / "reductions.png")
    for name in PICTURED:
        command = [sys.executable, EXAMPLES / f"{name}.py", "--output", folder / f"{name}.png"]
        subprocess.run(command, env={**os.environ, "MPLBACKEND": "agg"}, check=True, capture_output=True)
