"""Convolution in logarithms, right at every output."""
