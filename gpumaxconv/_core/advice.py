"""Warnings that point at the user's own line."""

import sys
import warnings
from types import FrameType


def is_ours(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] == "gpumaxconv"


def _only_passes_on(frame: FrameType) -> bool:
    """As `torch.compiler.disable` does, between two frames of ours."""
    return frame.f_globals.get("__name__") == "torch._dynamo.eval_frame"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (is_ours(frame) or _only_passes_on(frame)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
