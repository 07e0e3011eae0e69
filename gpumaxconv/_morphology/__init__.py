"""Grey morphology with the meanings of SciPy and scikit-image, on the one engine."""
