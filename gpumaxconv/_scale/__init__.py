"""Jobs that exceed memory or one machine."""
