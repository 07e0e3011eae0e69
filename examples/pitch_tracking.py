"""Track the pitch of a synthesised melody, with pyin's voiced and unvoiced states as a 2 x N grid."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray

import gpumaxconv as gmc

Floats = NDArray[np.float64]
RATE, HOP, FRAME = 16_000, 160, 1024
PITCHES = 80 * 2 ** (np.arange(360) / 120)  # Three octaves, in tenths of a semitone.
MELODY = [220, 247, 277, 0, 330, 294, 277, 0, 165, 220]  # Hertz, and 0 for a rest.


def synthesise(rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The sound, and its true pitch at each sample."""
    pitch = np.repeat(MELODY, RATE * 2 // 5).astype(float)
    pitch *= 1 + 0.015 * np.sin(2 * np.pi * 5.5 * np.arange(len(pitch)) / RATE)
    phase = 2 * np.pi * np.cumsum(pitch) / RATE
    voice = sum(np.sin(k * phase) / k for k in range(1, 6)) * (pitch > 0)
    return voice + 0.9 * rng.normal(size=len(pitch)), pitch


def periodicity(sound: Floats) -> Floats:
    """[frame, pitch]: how much a frame resembles itself one period later."""
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(sound, FRAME // 2), FRAME)[: len(sound) : HOP]
    correlation = np.fft.irfft(abs(np.fft.rfft(frames, 2 * FRAME)) ** 2)[:, :FRAME]
    return np.array([np.interp(RATE / PITCHES, np.arange(FRAME), row / row[0]) for row in correlation])


def decode(scores: Floats) -> Floats:
    """The pitch of each frame, and 0 where it is unvoiced."""
    voiced = np.exp(20 * scores)
    unvoiced = np.full_like(voiced, np.exp(20 * 0.2))
    likelihood = np.stack([voiced, unvoiced], axis=1)
    # Voicing seldom changes, and pitch moves by at most three semitones a frame.
    transition = np.outer([0.01, 0.99, 0.01], 31 - abs(np.arange(-30, 31)))
    path, _ = gmc.viterbi(np.ones(likelihood.shape[1:]), likelihood, transition, normalize=True)
    return np.where(path[:, 0] == 0, PITCHES[path[:, 1]], 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("pitch_tracking.png"))
    arguments = parser.parse_args()

    sound, pitch = synthesise(np.random.default_rng(0))
    scores, truth = periodicity(sound), pitch[::HOP]
    tracks = {"each frame's best": PITCHES[scores.argmax(axis=1)], "Viterbi": decode(scores)}
    for name, track in tracks.items():
        print(f"{name}: {np.mean(abs(track - truth) <= 0.03 * truth):.0%} of frames right")

    figure, panel = plt.subplots(figsize=(10, 3.6), layout="constrained")
    seconds = np.arange(len(truth)) * HOP / RATE
    panel.plot(seconds, np.where(truth, truth, np.nan), color="#cccccc", linewidth=7, label="true pitch")
    panel.plot(
        seconds, tracks["each frame's best"], ".", color="#d55e00", markersize=3, label="each frame's best"
    )
    panel.plot(
        seconds, np.where(tracks["Viterbi"], tracks["Viterbi"], np.nan), color="#0072b2", label="Viterbi"
    )
    panel.set(xlabel="seconds", ylabel="pitch, Hz")
    figure.legend(loc="outside upper center", ncols=3)
    figure.savefig(arguments.output, dpi=90)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
