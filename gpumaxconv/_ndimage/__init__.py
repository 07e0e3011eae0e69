"""The functions of `gpumaxconv.ndimage` that are ours."""
