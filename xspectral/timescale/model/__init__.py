"""Generative models of a timescale: their terms, priors and simulations."""
