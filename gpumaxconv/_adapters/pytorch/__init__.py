"""Our functions as PyTorch operators, with their derivatives and batching rules."""
