"""MCMC, to check the other methods."""
