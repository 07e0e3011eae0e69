"""Arguments that are valid, but probably not what was meant. They keep their meaning, and get a warning."""

from typing import Any

from gpumaxconv._core.advice import warn
from gpumaxconv._core.frame import Frame
from gpumaxconv._core.semiring import Semiring


def check_operands(a: Any, b: Any, frame: Frame, semiring: Semiring, first: str = "a") -> None:
    if a.ndim != b.ndim:
        _check_alignment(*((b, "b") if b.ndim < a.ndim else (a, first)), frame)
    if semiring.plus and (a.dtype == bool) != (b.dtype == bool):
        (mask, name), other = ((b, "b"), a) if b.dtype == bool else ((a, first), b)
        if name == "b" or mask.size <= other.size:
            infinity = "np.inf" if semiring.negated else "-np.inf"
            warn(
                f"{name} is boolean, so under {semiring.name} it adds 0 or 1 everywhere; "
                f"for a footprint pass np.where({name}, 0, {infinity}), or use gpumaxconv.ndimage; "
                f"for weights, {name}.astype(int)"
            )


def _check_alignment(shorter: Any, name: str, frame: Frame) -> None:
    """Shapes align at their ends, so axes counted from the front can miss the shorter operand's own."""
    added = len(frame.shape) - shorter.ndim
    convolved = frame.convolved_axes
    misses = convolved[0] < added and any(
        frame.batch[added + axis] and length > 1 for axis, length in enumerate(shorter.shape)
    )
    if misses and len(convolved) == shorter.ndim:
        index = ", ".join("None" if batch else ":" for batch in frame.batch)
        if convolved[-1] == shorter.ndim - 1:
            index = "..." + ", None" * added
        warn(
            f"{name} has shape {shorter.shape} and gains leading axes of length 1, "
            "so one of its own axes is a batch axis and is not convolved; "
            f"to convolve all of them, pass {name}[{index}]"
        )
