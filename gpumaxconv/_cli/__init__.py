"""The `gpumaxconv` command."""
