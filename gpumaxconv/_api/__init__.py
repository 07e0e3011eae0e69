"""The public convolution functions, and their adapters for other libraries."""
