"""Import this to register gpumaxconv's PyTorch operators, so that a saved `torch.export` program loads."""

from importlib import import_module

for _name in "convolution", "distances", "morphology", "sums":
    import_module(f"gpumaxconv._adapters.pytorch.{_name}")

__all__: list[str] = []
