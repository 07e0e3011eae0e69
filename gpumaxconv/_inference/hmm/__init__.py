"""Hidden Markov models on a grid of states: the best path, and max-marginals."""
