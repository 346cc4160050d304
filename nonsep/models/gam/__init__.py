"""Generalized additive models, and all that control functions inherit from them."""
