"""Y = A + B - C, measured with noise: the best values, each posterior, and a tail that a plain FFT loses."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal, special, stats

import gpumaxconv as gmc

MEASURED, NOISE, FAR = 150, 5, 260
COUNTS = np.arange(201)
PRIORS = {
    "A": stats.binom.logpmf(COUNTS, 200, 0.4),
    "B": stats.poisson.logpmf(COUNTS, 60),
    "C": np.logaddexp(stats.poisson.logpmf(COUNTS, 20), stats.poisson.logpmf(COUNTS, 50)) - np.log(2),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("noisy_total.png"))
    output = parser.parse_args().output

    best, tree = (
        gmc.ConvolutionTree(PRIORS.values(), semiring=semiring, signs=[1, 1, -1])
        for semiring in ("max-plus", "log-sum-exp")
    )
    sums = tree.start + np.arange(len(tree.total))
    evidence = stats.norm.logpdf(MEASURED, sums, NOISE)
    values, posteriors = best.assignment(evidence=evidence), tree.marginals(evidence)
    a, b, c = np.exp(list(PRIORS.values()))
    plain = signal.fftconvolve(signal.fftconvolve(a, b), c[::-1])
    print(f"The best A, B and C are {values}")
    print(f"P(Y >= {FAR}) is {np.exp(special.logsumexp(tree.total[sums >= FAR])):.1e}")
    print(f"A plain FFT gives {plain[sums >= FAR].sum():.1e}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for (name, prior), posterior, value in zip(PRIORS.items(), posteriors, values, strict=True):
        (line,) = left.plot(COUNTS, np.exp(posterior), label=name)
        left.plot(COUNTS, np.exp(prior), ":", value, np.exp(posterior[value]), "o", color=line.get_color())
    left.set(title="Priors (dotted), posteriors and best values", xlabel="value", xlim=(0, 120))
    left.legend()
    right.plot(sums, np.log10(np.where(plain != 0, abs(plain), np.nan)), color="0.6", label="plain FFT")
    right.plot(sums, tree.total / np.log(10), label="ConvolutionTree")
    right.set(title="The distribution of Y", xlabel="Y", ylabel="log10 of the probability", ylim=(-130, 5))
    right.legend()
    figure.savefig(output, dpi=90)
    print(f"Wrote {output}")


if __name__ == "__main__":
    main()
