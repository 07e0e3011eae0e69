"""Back ends: the protocol, its two implementations and the tables that they share."""
