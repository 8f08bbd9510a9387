"""Kernels as a model declares them, with their bases and the priors of their weights."""
