"""Kernels, and the finite features that stand for them."""
