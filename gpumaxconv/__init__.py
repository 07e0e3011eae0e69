"""Fast, exact max-convolution of large tensors on CPUs and CUDA GPUs."""

from gpumaxconv import ndimage
from gpumaxconv._api.convolve import argmaxconvolve, explain, maxconvolve, maxconvolve_bounds
from gpumaxconv._api.deconvolve import maxdeconvolve
from gpumaxconv._api.report import show_config
from gpumaxconv._core.config import config_context, get_config, set_config
from gpumaxconv._core.options import Piecewise, PNorm, Projection
from gpumaxconv._inference.errors import InfeasibleError
from gpumaxconv._inference.hmm.viterbi import max_marginals, viterbi
from gpumaxconv._inference.tree.tree import ConvolutionTree
from gpumaxconv._version import __version__

__all__ = [
    "ConvolutionTree",
    "InfeasibleError",
    "PNorm",
    "Piecewise",
    "Projection",
    "__version__",
    "argmaxconvolve",
    "config_context",
    "explain",
    "get_config",
    "max_marginals",
    "maxconvolve",
    "maxconvolve_bounds",
    "maxdeconvolve",
    "ndimage",
    "set_config",
    "show_config",
    "viterbi",
]
