"""The vocabulary of every other layer: geometry, semirings, number formats and settings."""
