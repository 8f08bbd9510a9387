"""The `megpode` command."""

from argparse import ArgumentParser
from collections.abc import Sequence

from .interrupts import importing


def parser() -> ArgumentParser:
    from . import arguments

    return arguments.parser()


def main(argv: Sequence[str] | None = None) -> int:
    with importing():
        from . import arguments
    return arguments.main(argv)
