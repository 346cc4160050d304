"""Marginal treatment effects and policy effects (Carneiro, Heckman and Vytlacil 2001)."""
