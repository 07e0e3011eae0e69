"""Compile every CUDA kernel with the real NVRTC, which needs no GPU, and read what it made."""

import math
import re
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib import metadata
from typing import NamedTuple

from gpumaxconv._backends.cuda import direct, small_kernels
from gpumaxconv._backends.cuda.kernels import KERNELS, OPTIONS, source
from gpumaxconv._core.frame import make_frame

ARCHITECTURES = (75, 80, 90, 120)


class Compiled(NamedTuple):
    registers: int
    shared_bytes: int
    spilled_bytes: int
    cubin: bytes


@cache
def compile_kernels(file: str, names: tuple[str, ...], architecture: int) -> dict[str, Compiled]:
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(source(file), f"{file}.cu", (), ())
    for name in names:
        nvrtc.addNameExpression(program, name)
    # CuPy appends -ftz=true to the options that it is given.
    options = [*OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    try:
        nvrtc.compileProgram(program, options)
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    sections = nvrtc.getProgramLog(program).split("Compiling entry function")
    compiled = {}
    for name in names:
        (section,) = (
            text for text in sections if text.startswith(f" '{nvrtc.getLoweredName(program, name)}'")
        )
        registers = int(re.findall(r"Used (\d+) registers", section)[0])
        shared, spilled = (
            sum(map(int, re.findall(rf"(\d+) bytes {kind}", section))) for kind in ("smem", "spill")
        )
        compiled[name] = Compiled(registers, shared, spilled, nvrtc.getCUBIN(program))
    nvrtc.destroyProgram(program)
    return compiled


def compile_all(architecture: int) -> dict[str, Compiled]:
    return {
        k: v
        for file, names in KERNELS.items()
        for k, v in compile_kernels(file, tuple(names), architecture).items()
    }


@cache
def _listing(file: str, name: str, architecture: int) -> str:
    (tool,) = (
        entry.locate() for entry in metadata.files("nvidia-cuda-nvdisasm") or () if entry.name == "nvdisasm"
    )
    with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
        # CuPy drops the cubin's last byte.
        cubin.write(compile_kernels(file, (name,), architecture)[name].cubin + b"\0")
        cubin.flush()
        return subprocess.check_output([tool, "-c", cubin.name], text=True)


def _main_loop(listing: str) -> str:
    # An innermost loop runs from a label to a branch back to it, with no label between.
    loops = re.findall(r"^(\.L_x_\d+):\n((?:(?!\.L_x_\d+:).*\n)*?.*BRA.*\(\1\).*)", listing, re.MULTILINE)
    return max((body for _, body in loops), key=lambda text: text.count("FMNMX"))


def _instructions(text: str) -> int:
    return len(re.findall(r"^\s+/\*[0-9a-f]+\*/\s+(?!NOP)\S", text, re.MULTILINE))


def arithmetic_share(name: str, architecture: int) -> float:
    """The share of a float32 direct kernel's inner loop that adds, multiplies or takes a maximum."""
    body = _main_loop(_listing("direct", name, architecture))
    return len(re.findall(r"\b(?:FADD|FMUL|FMNMX)", body)) / _instructions(body)


def _executed(listing: str, turns: int) -> int:
    """By a thread of a kernel with one loop. All else is counted once, whether or not it is reached."""
    return _instructions(listing) + (turns - 1) * _instructions(_main_loop(listing))


def stencil_share(width: int, architecture: int, side: int = 4096) -> float:
    """Two instructions a pair, over all that is executed on a square float32 image, edges included."""
    patch = small_kernels.stencil_side(width, width)
    listing = _listing("stencil", f"stencil<float, true, false, {patch}>", architecture)
    inside, _, edge = re.split(r"^(\$\S*convolve_edge\S*):\n", listing, maxsplit=1, flags=re.MULTILINE)
    turns, at_edges = math.ceil(width / patch) ** 2, 2 * (small_kernels.COLUMN + 32) / side
    outside_loop = _instructions(inside) - _instructions(_main_loop(inside))
    executed = (1 - at_edges) * _executed(inside, turns) + at_edges * (outside_loop + _executed(edge, turns))
    return 2 * small_kernels.COLUMN * width**2 / executed


def item_cost(length: int, architecture: int) -> float:
    """Instructions for a batch of float32 vectors, over those of their pairs in `direct`'s inner loop."""
    frame = make_frame((1000, length), (1000, length), "full", (1,))
    assert direct.choose_layout(frame).special is small_kernels.convolve_items
    listing = _listing("small_items", "small_items<float, true, false>", architecture)
    executed = math.ceil(frame.shape[1] / small_kernels.ITEM_RUN) * _executed(
        listing, small_kernels.item_turns(frame)
    )
    return executed / (length**2 * 2 / arithmetic_share("direct<float, true, false>", architecture))


def kernel_rows() -> list[dict[str, object]]:
    with ThreadPoolExecutor() as pool:
        compiled = list(pool.map(compile_all, ARCHITECTURES))
    return [
        {
            "kernel": f"`{name}`",
            **{
                f"sm_{number}": found[name].registers
                for number, found in zip(ARCHITECTURES, compiled, strict=True)
            },
            "shared bytes": max(found[name].shared_bytes for found in compiled),
            "spilled bytes": max(found[name].spilled_bytes for found in compiled),
        }
        for name in compiled[0]
    ]
