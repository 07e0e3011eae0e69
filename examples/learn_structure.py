"""Learn a structuring element by gradient descent, from images and their dilations. It needs PyTorch."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import gpumaxconv as gmc


def dilate(images: torch.Tensor, structure: torch.Tensor) -> torch.Tensor:
    return gmc.maxconvolve(images, structure, "same", semiring="max-plus", axes=(-2, -1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("learn_structure.png"))
    arguments = parser.parse_args()

    torch.manual_seed(0)
    y, x = torch.meshgrid(*[torch.arange(-4.0, 5)] * 2, indexing="ij")
    ring = -0.25 * (torch.hypot(y, x - 0.5) - 3).abs()
    images = 2 * torch.rand(8, 48, 48) ** 30  # A few bright points each.
    targets = dilate(images, ring)

    structure = torch.nn.Parameter(torch.zeros(9, 9))
    optimiser, losses = torch.optim.Adam([structure], lr=0.02), []
    for _ in range(200):
        optimiser.zero_grad()
        loss = torch.nn.functional.mse_loss(dilate(images, structure), targets)
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    learnt = structure.detach()
    print(f"The largest error in the learnt element is {(learnt - ring).abs().max():.4f}")

    figure, (*panels, curve) = plt.subplots(1, 5, figsize=(12, 2.7), layout="constrained")
    pictures = {
        "An image": images[0],
        "Its dilation": targets[0],
        "True element": ring,
        "Learnt element": learnt,
    }
    for panel, (title, picture) in zip(panels, pictures.items(), strict=True):
        panel.imshow(picture, cmap="gray")
        panel.set(title=title, xticks=[], yticks=[])
    curve.semilogy(losses)
    curve.set(title="Loss", xlabel="step")
    figure.savefig(arguments.output, dpi=85)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
