"""Bundled and simulated studies."""
