"""The `megpode` command. Reading its arguments, and `check`, never import JAX."""

import argparse
import json
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ..data import add_read_options, counts, describe, read_data, read_options
from ..status import STATUS
from ..version import __version__
from .interrupts import INTERRUPTED, MESSAGE, importing

_BAD_INPUT = 2
_PIPE_CLOSED = 141


def _is_clock_time(text: str) -> bool:
    """Whether this is likelier H:MM:SS than a range, which has no padding and ends on its stop."""
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", text, re.ASCII)
    if not match or not match[3] or re.search(r"\b0\d", text):
        return bool(match)
    start, stop, step = map(int, match.groups())
    return stop < start or (start > 0 and (stop - start) % step != 0)


def _times(text: str) -> list[float]:
    """Numbers with commas between them, of which any may be a range START:STOP:STEP."""
    times: list[float] = []
    for part in text.split(","):
        if _is_clock_time(part.strip()):
            raise argparse.ArgumentTypeError(
                f"{part!r} looks like a clock time. Give numbers on the study's own clock; "
                "if it is a range, write its step with a decimal point, as in 8:30:15.0"
            )
        try:
            numbers = [float(each) for each in part.split(":")]
            if len(numbers) > 1:
                start, stop, step = numbers
                count = int((stop - start) / step + 1e-9) + 1
                if not 0 < count <= 10_000:
                    raise ValueError
                numbers = [round(start + step * index, 12) for index in range(count)]
        except (ValueError, ArithmeticError):
            message = f"{part!r} is not a time, nor START:STOP:STEP with at most 10,000 steps"
            raise argparse.ArgumentTypeError(message) from None
        times += numbers
    return times


def _add_stream(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("for a control stream")
    group.add_argument("--estimates", metavar="RUN.ext", help="hold the population at these values")
    group.add_argument("--gp", action="store_true", help="look for what its equations miss")


def _add_fit(add: Any) -> None:
    command = add("fit", help="fit a table or a NONMEM control stream, and save the fit")
    command.add_argument("data", metavar="DATA")
    _add_stream(command)
    command.add_argument("--out", required=True, metavar="FIT.nc")
    command.add_argument("--model", metavar="FILE.py", help="a file that defines model(data)")
    command.add_argument("--method", default="joint", choices=["joint", "mean_field"])
    command.add_argument("--seed", type=int, default=0)
    command.add_argument("--max-steps", type=int, help="the most updates to allow")
    command.add_argument("--checkpoint", metavar="FILE", help="keep progress here, and resume it")
    command.add_argument("--start", metavar="FIT.nc", help="begin at this fit's values")
    command.add_argument(
        "--start-model", metavar="FILE.py", help="its model, if not --model; - for none"
    )
    _add_keep(command, "save")
    default = command.add_argument_group("the default model, which chooses what is not given")
    default.add_argument("--hidden", type=int, help="the number of unmeasured states")
    default.add_argument(
        "--error",
        help="additive, proportional, combined, lognormal, student_t, poisson, negative_binomial "
        "or bernoulli",
    )
    default.add_argument("--basis", choices=["inducing", "fourier", "hilbert"])
    add_read_options(command)


def _add_saved(add: Any, name: str, summary: str) -> argparse.ArgumentParser:
    command = add(name, help=summary)
    command.add_argument("fit", metavar="FIT.nc")
    command.add_argument(
        "--model", metavar="FILE.py", help="the model file or stream, if it had one"
    )
    return command


def _setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name.strip(), value.strip()


def _occasion(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _add_keep(command: argparse.ArgumentParser, verb: str) -> None:
    text = f"a column to {verb} though the model does not use it; repeat it for more"
    command.add_argument("--keep", action="append", metavar="COLUMN", help=text)


def _threshold(text: str) -> float | dict[str, float]:
    try:
        pairs = (pair.rpartition("=") for pair in text.split(","))
        return {name.strip(): float(x) for name, _, x in pairs} if "=" in text else float(text)
    except ValueError:
        message = f"expected a number or OUTPUT=NUMBER, not {text!r}"
        raise argparse.ArgumentTypeError(message) from None


_TIMES: dict[str, Any] = {"required": True, "type": _times, "help": "such as 1,2,5 or 0:24:0.5"}
_SETTINGS: dict[str, Any] = {
    "type": _setting,
    "action": "append",
    "default": [],
    "metavar": "NAME=VALUE",
}
_OUT: dict[str, Any] = {"metavar": "OUT.csv", "help": "by default, the table is printed"}


def _add_subjects(command: argparse.ArgumentParser) -> Any:
    """The flags that say whose path is wanted; and the group of those that exclude each other."""
    command.add_argument("--doses", metavar="DOSES.csv", help="a dosing schedule to follow")
    command.add_argument(
        "--occasion", type=_occasion, help="which occasion: a number from 1, new, or last"
    )
    command.add_argument("--set", help="a covariate of subjects that were not fitted", **_SETTINGS)
    add_read_options(command)
    who = command.add_mutually_exclusive_group()
    who.add_argument("--data", metavar="NEW.csv", help="new subjects, to adapt to and predict")
    return who


def _add_predict(add: Any) -> None:
    command = _add_saved(add, "predict", "write predictions with intervals")
    command.add_argument("--times", **_TIMES)
    command.add_argument("--out", required=True, metavar="PRED.csv")
    who = _add_subjects(command)
    who.add_argument("--population", action="store_true", help="the typical subject")
    who.add_argument("--simulate", type=int, metavar="N", help="the spread of N new subjects")


def _add_window(command: argparse.ArgumentParser) -> None:
    for end in ("start", "end"):
        command.add_argument(f"--{end}", required=True, type=float, metavar="TIME")
    who = _add_subjects(command)
    who.add_argument("--simulate", type=int, metavar="N", help="N new subjects")
    who.add_argument("--cohort", metavar="TABLE.csv", help="new subjects' covariates, a row each")


def _add_questions(add: Any) -> None:
    contrast = _add_saved(add, "contrast", "the typical subject under a, less the same under b")
    contrast.add_argument("--times", **_TIMES)
    for side in "ab":
        contrast.add_argument(f"--{side}", help=f"a covariate under {side}", **_SETTINGS)
        contrast.add_argument(f"--doses-{side}", metavar="DOSES.csv", help="its dosing schedule")

    exposure = _add_saved(add, "exposure", "AUC, peak, trough and time above a threshold")
    exposure.add_argument("--threshold", type=_threshold, help="a number, or OUTPUT=NUMBER,...")
    _add_window(exposure)

    compare = add("compare", help="set several fits of one table side by side")
    compare.add_argument("fits", nargs="+", metavar="FIT.nc")
    compare.add_argument(
        "--model",
        dest="models",
        action="append",
        default=[],
        metavar="FILE.py",
        help="once for all the fits, or once for each in order, with - for none",
    )
    for command in (contrast, exposure, compare):
        command.add_argument("--out", **_OUT)


def _range(text: str) -> tuple[float | None, ...]:
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected LOW:HIGH or LOW:, not {text!r}") from None
    return low, high


def _add_analyses(add: Any) -> None:
    table = _add_saved(add, "parameters", "estimates, standard errors and shrinkage")
    bootstrap = _add_saved(add, "bootstrap", "refit to subjects drawn with replacement")
    bootstrap.add_argument("-n", type=int, default=200, help="the number of replicates")
    bootstrap.add_argument("--by", action="append", metavar="COLUMN", help="draw within its groups")
    bootstrap.add_argument("--seed", type=int)

    search = _add_saved(add, "covariates", "search for covariates, and save the final fit")
    tried: Any = _SETTINGS | {"metavar": "PARAMETER=A,B", "required": True, "dest": "tried"}
    search.add_argument("--try", help="columns to try on a parameter; repeat it for more", **tried)
    search.add_argument("--level", type=float, help="the chance of a false selection (0.01)")
    search.add_argument("--out", required=True, metavar="FIT.nc")
    search.add_argument("--steps", metavar="STEPS.csv", help="by default, the steps are printed")

    dose = _add_saved(add, "dose", "scale a schedule to meet a target AUC, peak or trough")
    for measure in ("auc", "cmax", "trough"):
        dose.add_argument(f"--{measure}", type=_range, metavar="LOW:HIGH", help="a target")
    dose.add_argument("--output", metavar="NAME", help="the one that the targets are for")
    _add_window(dose)
    for command in (table, bootstrap, dose):
        command.add_argument("--out", **_OUT)


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="megpode", description="Population dynamics and forecasts from repeated measurements."
    )
    top.add_argument("--version", action="version", version=__version__)
    add = top.add_subparsers(dest="command", required=True, metavar="COMMAND").add_parser
    demo = add("demo", help="fit the bundled theophylline study, and plot it")
    demo.add_argument("--out", default="megpode-demo.png", metavar="PLOT.png")
    check = add("check", help="show how a table is read")
    check.add_argument("data", metavar="DATA")
    check.add_argument("--json", action="store_true")
    add_read_options(check)
    _add_fit(add)
    stream = add("import", help="write a NONMEM control stream's model as a Python file")
    stream.add_argument("data", metavar="RUN.ctl")
    stream.add_argument("--out", metavar="MODEL.py", help="by default, standard output")
    _add_stream(stream)
    _add_predict(add)
    _add_questions(add)
    _add_analyses(add)
    report = _add_saved(add, "report", "write a page about a fit")
    report.add_argument("--out", required=True, metavar="REPORT.html")
    report.add_argument("--bootstrap", metavar="FILE.csv", help="from megpode bootstrap")
    report.add_argument("--search", metavar="STEPS.csv", help="from megpode covariates")
    _add_keep(report, "plot")
    equations = _add_saved(add, "equations", "show a fit as short equations, and write their model")
    equations.add_argument("--out", metavar="MODEL.py", help="by default, standard output")
    validate = _add_saved(add, "validate", "compare a fit with MCMC; exit 1 unless they agree")
    for name, meaning in (("warmup", "steps"), ("draws", "draws kept"), ("chains", "chains")):
        validate.add_argument(f"--{name}", type=int, help=f"how many {meaning}")
    validate.add_argument("--max-seconds", type=float, help="how long the chains may run on")
    validate.add_argument("--explicit", action="store_true", help="sample the paths too")
    return top


def _check(args: argparse.Namespace) -> int:
    data = read_data(args.data, **read_options(args))
    print(json.dumps(counts(data), indent=2) if args.json else describe(data))
    return 0


def _run(args: argparse.Namespace) -> int:
    if args.command == "check":
        return _check(args)
    with STATUS.shown(sys.stderr.isatty(), "loading JAX", "starting"), importing():
        from . import commands

    return commands.run(args)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"megpode: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    args = parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = _run(args)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # As after `| head`. Python flushes once more on exit, which must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except (ValueError, OSError) as error:
        print(f"megpode: {error}", file=sys.stderr)
        return _BAD_INPUT
    except MemoryError:
        print("megpode: out of memory. Use fewer subjects or times at once.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(MESSAGE, file=sys.stderr)
        return INTERRUPTED
