"""Compile every CUDA kernel with the real NVRTC, which needs no GPU, and read what it made."""

import re
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib import metadata
from typing import NamedTuple

from gpumaxconv._backends.cuda.kernels import KERNELS, OPTIONS, source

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


def arithmetic_share(name: str, architecture: int) -> float:
    """The share of a float32 direct kernel's inner loop that adds, multiplies or takes a maximum."""
    (tool,) = (
        file.locate() for file in metadata.files("nvidia-cuda-nvdisasm") or () if file.name == "nvdisasm"
    )
    with tempfile.NamedTemporaryFile(suffix=".cubin") as cubin:
        # CuPy drops the cubin's last byte.
        cubin.write(compile_kernels("direct", (name,), architecture)[name].cubin + b"\0")
        cubin.flush()
        listing = subprocess.check_output([tool, "-c", cubin.name], text=True)
    # An innermost loop runs from a label to a branch back to it, with no label between.
    loops = re.findall(r"^(\.L_x_\d+):\n((?:(?!\.L_x_\d+:).*\n)*?.*BRA.*\(\1\))", listing, re.MULTILINE)
    body = max((body for _, body in loops), key=lambda text: text.count("FMNMX"))
    return len(re.findall(r"\b(?:FADD|FMUL|FMNMX)", body)) / (body.count(";") + 1)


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
