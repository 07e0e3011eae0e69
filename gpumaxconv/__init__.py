"""Fast, exact max-convolution of large tensors on CPUs and CUDA GPUs."""

import importlib as _importlib
import typing as _typing

from gpumaxconv._core import forks as _forks  # noqa: F401  Its hooks guard the later imports.
from gpumaxconv._core.config import config_context, get_config, set_config
from gpumaxconv._core.options import Piecewise, PNorm, Projection
from gpumaxconv._version import __version__

if _typing.TYPE_CHECKING:
    from gpumaxconv import ndimage
    from gpumaxconv._api.convolve import argmaxconvolve, explain, logconvolve, maxconvolve, maxconvolve_bounds
    from gpumaxconv._api.deconvolve import maxdeconvolve
    from gpumaxconv._api.distances import distance_transform
    from gpumaxconv._api.report import show_config
    from gpumaxconv._inference.errors import InfeasibleError
    from gpumaxconv._inference.hmm.online import OnlineViterbi
    from gpumaxconv._inference.hmm.viterbi import max_marginals, posterior, viterbi
    from gpumaxconv._inference.tree.tree import ConvolutionTree

# Each is imported when one of its names is first used, since a short script would notice the others.
_MODULES = {
    "_api.convolve": ("argmaxconvolve", "explain", "logconvolve", "maxconvolve", "maxconvolve_bounds"),
    "_api.deconvolve": ("maxdeconvolve",),
    "_api.distances": ("distance_transform",),
    "_api.report": ("show_config",),
    "_inference.errors": ("InfeasibleError",),
    "_inference.hmm.online": ("OnlineViterbi",),
    "_inference.hmm.viterbi": ("max_marginals", "posterior", "viterbi"),
    "_inference.tree.tree": ("ConvolutionTree",),
}

__all__ = [
    "ConvolutionTree",
    "InfeasibleError",
    "OnlineViterbi",
    "PNorm",
    "Piecewise",
    "Projection",
    "__version__",
    "argmaxconvolve",
    "config_context",
    "distance_transform",
    "explain",
    "get_config",
    "logconvolve",
    "max_marginals",
    "maxconvolve",
    "maxconvolve_bounds",
    "maxdeconvolve",
    "ndimage",
    "posterior",
    "set_config",
    "show_config",
    "viterbi",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _import_name(name: str) -> object:
    if name == "ndimage":
        return _importlib.import_module("gpumaxconv.ndimage")
    for module, names in _MODULES.items():
        if name in names:
            return globals().setdefault(name, getattr(_importlib.import_module(f"gpumaxconv.{module}"), name))
    raise AttributeError(f"module 'gpumaxconv' has no attribute {name!r}")


if not _typing.TYPE_CHECKING:  # A type checker would take any misspelt name for an attribute.
    __getattr__ = _import_name
