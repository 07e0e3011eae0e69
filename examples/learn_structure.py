"""Learn a structuring element by gradient descent, from images and their openings. It needs PyTorch."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

from gpumaxconv import ndimage


def opening(images: torch.Tensor, structure: torch.Tensor) -> torch.Tensor:
    return ndimage.grey_opening(images, structure=structure, mode="wrap", axes=(1, 2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("learn_structure.png"))
    arguments = parser.parse_args()

    torch.manual_seed(0)
    y, x = torch.meshgrid(*[torch.arange(-3.0, 4)] * 2, indexing="ij")
    ridge = -0.03 * torch.hypot(2 * (y + x), y - x)
    images = torch.rand(8, 48, 48) ** 0.3  # Bright, with dark specks.
    targets = opening(images, ridge)

    structure = torch.nn.Parameter(torch.zeros(7, 7))
    optimiser, losses = torch.optim.Adam([structure], lr=0.02), []
    for _ in range(200):
        optimiser.zero_grad()
        loss = torch.nn.functional.mse_loss(opening(images, structure), targets)
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    learnt = (structure - structure.max()).detach()  # An opening ignores the element's height.
    print(f"The loss fell from {losses[0]:.2g} to {losses[-1]:.2g}")
    print(f"The largest error in the learnt element is {(learnt - ridge).abs().max():.4f}")

    figure, (*panels, curve) = plt.subplots(1, 5, figsize=(12, 2.7), layout="constrained")
    pictures = {
        "An image": images[0],
        "Its opening": targets[0],
        "True element": ridge,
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
