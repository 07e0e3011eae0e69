"""Independent variables and their sum: convolution trees."""
