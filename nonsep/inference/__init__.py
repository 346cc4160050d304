"""Influence functions, the bootstrap and bands, and the two types that carry answers."""
