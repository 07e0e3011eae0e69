"""Our PyTorch operators. None is defined on a PyTorch that would give them wrong derivatives."""

import re

import torch

LEAST_VERSION = 2, 8

if tuple(map(int, re.findall(r"\d+", torch.__version__)[:2])) < LEAST_VERSION:
    raise RuntimeError(
        "gradients, transforms and tracing through gpumaxconv need PyTorch {}.{} or later, ".format(
            *LEAST_VERSION
        )
        + f"and this is {torch.__version__}; upgrade it, or pass tensor.detach() outside any transform"
    )
