"""The saved fit."""
