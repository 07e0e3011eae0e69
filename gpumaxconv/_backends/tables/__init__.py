"""The tables that every back end's kernels read, and what their entries mean."""
