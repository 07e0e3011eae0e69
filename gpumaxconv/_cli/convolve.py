"""Max-convolve two .npy files. Neither they nor the result have to fit in memory."""

import argparse
import dataclasses
import re
import sys
from pathlib import Path

import numpy as np

from gpumaxconv._cli.npy_files import map_input, mapped_output
from gpumaxconv._core.config import BACKENDS, config_context
from gpumaxconv._core.encoding import result_dtype
from gpumaxconv._core.frame import MODES
from gpumaxconv._core.options import EXACT_METHODS, Method, Piecewise, PNorm, Projection
from gpumaxconv._core.semiring import SEMIRINGS
from gpumaxconv._engine.eager import parse_options
from gpumaxconv._engine.intake import check_kind
from gpumaxconv._engine.mistakes import check_operands
from gpumaxconv._engine.run import run as run_job
from gpumaxconv._engine.validation import describe, public_frame

_APPROXIMATIONS = {"pnorm": PNorm, "piecewise": Piecewise, "projection": Projection}
_FLAGS = {"p": "--p", "p_max": "--p-max", "order": "--order", "affine": "--no-affine"}


def _size(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*) ?(?:([kmgt])(i?b)?|b)?", text.strip().lower())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size; write bytes, or 256MiB, 2GB and the like")
    power = "kmgt".index(match[2]) + 1 if match[2] else 0
    return int(float(match[1]) * (1000 if match[3] == "b" else 1024) ** power)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("a", type=Path, metavar="A.npy")
    add("b", type=Path, metavar="B.npy")
    add("-o", "--output", type=Path, required=True, metavar="OUT.npy")
    add("--mode", choices=MODES, default="full")
    add("--semiring", choices=list(SEMIRINGS), default="max-times")
    add("--axes", type=int, nargs="+", metavar="AXIS", help="the axes to convolve (default: all)")
    add("--method", choices=[*EXACT_METHODS, *_APPROXIMATIONS], default="auto")
    add("--rtol", type=float, default=0.0, help="relative error allowed at every output")
    add("--atol", type=float, default=0.0, help="absolute error allowed at every output")
    add("--p", type=float, help="the exponent of pnorm")
    add("--p-max", type=float, help="the top exponent of piecewise and projection")
    add("--order", type=int, help="the order of projection")
    add("--no-affine", dest="affine", action="store_false", default=None, help="skip the affine correction")
    add("--backend", choices=BACKENDS)
    add("--workers", type=int, help="CPU threads (default: all)")
    add(
        "--max-memory",
        type=_size,
        metavar="SIZE",
        help="working memory, such as 256MiB (default: what is free)",
    )
    add("--progress", action=argparse.BooleanOptionalAction, help="show a bar (default: on a terminal)")


def _method(arguments: argparse.Namespace) -> Method:
    kind = _APPROXIMATIONS.get(arguments.method)
    given = {name: value for name in _FLAGS if (value := getattr(arguments, name)) is not None}
    for name in given.keys() - {field.name for field in (dataclasses.fields(kind) if kind else ())}:
        raise ValueError(f"{_FLAGS[name]} does not apply to --method {arguments.method}; drop it")
    if kind is PNorm and not given:
        raise ValueError("--method pnorm needs an exponent; add --p")
    return kind(**given) if kind else arguments.method


def run(arguments: argparse.Namespace) -> int:
    options = parse_options(arguments.semiring, _method(arguments), arguments.rtol, arguments.atol)
    a, b = map_input(arguments.a), map_input(arguments.b)
    check_kind(a, str(arguments.a))
    check_kind(b, str(arguments.b))
    frame = public_frame(a, b, arguments.mode, arguments.axes)
    check_operands(a, b, frame, options.semiring)
    dtype = result_dtype(a.dtype, b.dtype, isinstance(options.method, str))
    settings = {name: getattr(arguments, name) for name in ("backend", "workers", "max_memory")}
    settings["progress"] = sys.stderr.isatty() if arguments.progress is None else arguments.progress
    with (
        config_context(**{name: value for name, value in settings.items() if value is not None}),
        mapped_output(arguments.output, frame.shape if a.ndim or b.ndim else (), dtype) as out,
    ):
        run_job(describe(a, b, frame, *options, allocates_result=False), np.asarray(out).reshape(frame.shape))
    return 0
