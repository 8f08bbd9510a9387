"""Run the paper's benchmark, or draw its tables and figures."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

from .ablations import ABLATIONS, VARIANTS, settings
from .methods import METHODS, TUNING, TUNING_SYSTEMS
from .runner import run_case
from .store import RESULTS, Store
from .tasks import DESIGNS, FIRST_SEED, PAPER_SYSTEMS, SYSTEMS, TUNING_SEED, Case, training_study

_ALL = METHODS | VARIANTS | TUNING


def _cases(args: argparse.Namespace) -> list[Case]:
    """In an order that keeps fits which share compiled code together."""
    ablations = list(ABLATIONS) if args.ablations == [] else args.ablations
    usual = (["joint"], ["forecast"], ["lv"]) if ablations else (METHODS, DESIGNS, PAPER_SYSTEMS)
    given = (args.methods, args.designs, args.systems)
    chosen = product(*(names or default for names, default in zip(given, usual, strict=True)))
    cases = [
        Case(method, system, design, subjects=args.subjects, effort=args.effort)
        for method, design, system in chosen
    ]
    if ablations:
        cases = [each for name in ablations for c in cases for each in settings(name, c).values()]
    return [replace(case, seed=FIRST_SEED + n) for case in cases for n in range(args.seeds)]


def run(args: argparse.Namespace) -> None:
    _run_all(_cases(args), Store(args.results))


def tune(args: argparse.Namespace) -> None:
    names = [name for name in TUNING if name.split("/")[0] in (args.methods or METHODS)]
    cases = [Case(name, system, seed=TUNING_SEED) for name in names for system in TUNING_SYSTEMS]
    _run_all(cases, Store(args.results))


def _run_all(cases: list[Case], store: Store) -> None:
    for case in cases:
        if case not in store:
            result, _ = run_case(_ALL[case.method], case)
            store.save(case, result)
            scores = result.scores.get(case.design)
            outcome = "RMSE {rmse:.3f} in {seconds:.1f} s".format(**scores) if scores else "failed"
            print(f"{case.name}: {outcome} ({result.notes[0]})", flush=True)


def report(args: argparse.Namespace) -> None:
    from .report import write_report  # a run has no need of matplotlib

    results = Store(args.results).load()
    if not results:
        raise SystemExit(f"There are no results in {args.results}. Use `run` first.")
    print(write_report(results, args.figures or args.results.parent, args.page))


def examples(args: argparse.Namespace) -> None:
    from .examples import MISSPECIFIED, draw_misspecified, draw_systems

    folder, store, fits = args.figures or args.results.parent, Store(args.results), {}
    folder.mkdir(parents=True, exist_ok=True)
    draw_systems(folder / "benchmark-systems.png")
    base = Case("", MISSPECIFIED)
    for name, case in settings("misspecification", base).items():
        if name.split(",")[0] in (args.methods or METHODS):
            result, trained = run_case(_ALL[name], case)
            fits |= {name: trained} if trained else {}
            if case not in store:
                store.save(case, result)
    draw_misspecified(fits, training_study(base), folder / "benchmark-misspecified.png")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m inference.benchmark", description=__doc__)
    commands = parser.add_subparsers(required=True)
    runs = commands.add_parser("run", help="fit whatever is not yet stored")
    runs.add_argument("--methods", nargs="+", choices=METHODS, help="default: all")
    runs.add_argument("--systems", nargs="+", choices=SYSTEMS, help="default: the paper's seven")
    runs.add_argument("--designs", nargs="+", choices=DESIGNS, help="default: both")
    runs.add_argument("--seeds", type=int, default=20, help="how many")
    runs.add_argument(
        "--ablations",
        nargs="*",
        choices=ABLATIONS,
        help="run these, or with no names all; by default about joint, forecasting lv",
    )
    runs.add_argument("--subjects", type=int, default=30, help="for smoke tests")
    runs.add_argument("--effort", type=float, default=1.0, help="share of iterations, likewise")
    tunes = commands.add_parser("tune", help="try each method's settings on a seed of their own")
    tunes.add_argument("--methods", nargs="+", choices=METHODS, help="default: all")
    reports = commands.add_parser("report", help="print the tables and draw the figures")
    reports.add_argument("--page", type=Path, help="a Markdown page whose marked tables to renew")
    draws = commands.add_parser("examples", help="draw the systems, and fit the misspecified one")
    draws.add_argument("--methods", nargs="+", choices=("saem", "mean_field", "joint"))
    for command in (reports, draws):
        command.add_argument("--figures", type=Path, help="default: beside the results")
    for command, action in ((runs, run), (tunes, tune), (reports, report), (draws, examples)):
        command.add_argument("--results", type=Path, default=RESULTS, help="the table of scores")
        command.set_defaults(action=action)
    args = parser.parse_args(arguments)
    args.action(args)


if __name__ == "__main__":
    main()
