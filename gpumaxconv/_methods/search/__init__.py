"""The exact search that skips the pairs whose bounds show that they cannot change the result."""
