"""Arguments that are not tensors yet."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpumaxconv._engine.intake import take_in


def as_tensor(value: Any, name: str, device: torch.device) -> Tensor:
    if isinstance(value, Tensor):
        return value
    if torch.compiler.is_compiling():
        return torch.as_tensor(np.asarray(value), device=device)
    (array,), _ = take_in({name: value}, may_be_empty=True)
    copy = array.astype(array.dtype.newbyteorder("="), order="C")
    return (torch.from_numpy(copy) if isinstance(copy, np.ndarray) else torch.from_dlpack(copy)).to(device)
