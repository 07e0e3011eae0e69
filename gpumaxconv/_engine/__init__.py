"""Take arrays in, validate them, plan, cut into blocks and run."""
