"""The default method: a Laplace approximation over paths, effects and parameters together."""
