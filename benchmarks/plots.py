"""Draw the benchmarks' series. Each function gets every record of its series, in the order of the run."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gpumaxconv._backends.tables.contours import NOISE_MARGIN, STABLE_MARGIN


def time_against_size(figure: Figure, records: list) -> None:
    axes, lines = figure.subplots(), defaultdict(list)
    for size, times in records:
        for name, seconds in times.items():
            lines[name].append((size, seconds))
    styles = {
        "auto": {"linewidth": 3, "zorder": 3},
        "fftconvolve (not a maximum)": {"linestyle": "--", "color": "0.4"},
    }
    notes = {
        "auto": "auto (exact)",
        "direct": "direct (exact)",
        "projection": "projection (approximate)",
        "piecewise": "piecewise (approximate)",
    }
    for name, points in lines.items():
        axes.loglog(
            *zip(*points, strict=True), marker=".", label=notes.get(name, name), **styles.get(name, {})
        )
    axes.set_xscale("log", base=2)
    axes.set(title="Max-convolution of two uniform random vectors", xlabel="length", ylabel="seconds")
    axes.legend()


def speed_up_by_family(figure: Figure, records: list) -> None:
    axes, families = figure.subplots(), list(dict.fromkeys(family for family, _, _ in records))
    shapes = list(dict.fromkeys(shape for _, shape, _ in records))
    for k, shape in enumerate(shapes):
        bars = [
            (families.index(f) + (k - (len(shapes) - 1) / 2) * 0.16, 1 / units - 1)
            for f, s, units in records
            if s == shape
        ]
        axes.bar(*zip(*bars, strict=True), width=0.15, bottom=1, label=shape)
    axes.axhline(1, color="black", linewidth=0.8)
    axes.set(
        title="The exact default beside one fftconvolve", ylabel="speed-up (below 1: slower)", yscale="log"
    )
    axes.set_yticks([0.125, 0.25, 0.5, 1, 2, 4, 8], ["1/8", "1/4", "1/2", "1", "2", "4", "8"])
    axes.minorticks_off()
    axes.set_xticks(range(len(families)), families)
    axes.legend(ncols=5, fontsize="small", loc="upper center")


def error_against_time(figure: Figure, records: list) -> None:
    axes, points = figure.subplots(), records[0]
    for method in dict.fromkeys(point[0] for point in points):
        own = [point[1:] for point in points if point[0] == method]
        axes.plot([seconds for _, seconds, _ in own], [error for _, _, error in own], "o", label=method)
        for note, *position in own:
            # The two Piecewise points lie side by side.
            offset, side = ((-5, 3), "right") if note == "p_max 64" else ((5, 3), "left")
            axes.annotate(note, position, offset, textcoords="offset points", fontsize="small", ha=side)
    axes.set_yscale("symlog", linthresh=1e-3, linscale=0.5)
    axes.set(
        title="bimodal, 256 x 256",
        xscale="log",
        xlabel="seconds",
        ylabel="largest error / peak",
        ylim=(-2e-4, 5),
    )
    axes.margins(x=0.15)
    axes.legend(loc="center left")


def stability(figure: Figure, records: list) -> None:
    panels = figure.subplots(1, 2, sharey=True)
    for length, *scales, errors in records[0]:
        for axes, sums in zip(panels, scales, strict=True):
            axes.loglog(sums, errors, ".", markersize=2, alpha=0.5, label=f"length {length}", rasterized=True)
    thresholds = 1e-12, NOISE_MARGIN * STABLE_MARGIN
    labels = (
        ("The paper's threshold", "power sum"),
        ("Our threshold", "power sum / (eps times the two 2-norms)"),
    )
    for axes, threshold, (title, label) in zip(panels, thresholds, labels, strict=True):
        axes.axvline(threshold, color="black", linestyle=":")
        axes.set(title=title, xlabel=label, ylim=(1e-9, 1e3))
    panels[0].set_ylabel("relative error of the p-norm")
    panels[0].legend(markerscale=5, loc="upper center")


def contours(figure: Figure, records: list) -> None:
    exact, exponents, *estimates = np.array(records[0])
    panels = figure.subplots(1, 2, sharey=True)
    for axes, found, title in zip(panels, estimates, ("Before the affine step", "After it"), strict=True):
        axes.axhline(0, color="black", linewidth=0.8)
        dots = axes.scatter(exact, found - exact, c=np.log2(exponents), s=4, cmap="turbo")
        axes.set(title=title, xlabel="exact value")
    panels[0].set_ylabel("error of Piecewise")
    figure.colorbar(dots, ax=panels, label="log2 of the contour's exponent")


def beta(figure: Figure, records: list) -> None:
    for axes, (parameters, length, *errors) in zip(
        figure.subplots(2, 3, sharex=True).flat, records[0], strict=True
    ):
        for found, label in zip(errors, ("Piecewise()", "Piecewise(64)", "Projection(64)"), strict=True):
            axes.hist(
                np.log10(np.maximum(np.abs(found), 1e-10)), np.linspace(-10, 0, 41), alpha=0.6, label=label
            )
        axes.set_title(f"Beta{tuple(parameters)}, length {length}", fontsize="medium")
    figure.supxlabel("log10 of the relative error (at least -10)", fontsize="medium")
    axes.legend(fontsize="small", loc="upper left")


PLOTS = {
    "sizes numpy": ("time_against_size", time_against_size),
    "sizes cupy": ("gpu_time_against_size", time_against_size),
    "families": ("speed_up_by_family", speed_up_by_family),
    "errors": ("error_against_time", error_against_time),
    "stability": ("stability", stability),
    "contours": ("contours", contours),
    "beta": ("beta", beta),
}


def draw_all(folder: Path, records: list[dict]) -> None:
    folder.mkdir(exist_ok=True)
    for series, (name, draw) in PLOTS.items():
        if found := [record["series"][series] for record in records if series in record["series"]]:
            figure = Figure(figsize=(8, 4.2), layout="constrained")
            draw(figure, found)
            figure.savefig(folder / f"{name}.png", dpi=90)
