"""The `megpode` command."""

from .arguments import main, parser

__all__ = ["main", "parser"]
