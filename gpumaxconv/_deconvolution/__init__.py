"""Max-deconvolution: the exact greatest solution, and the paper's FFT division."""
