"""The subcommands of `megpode` that fit or predict."""

import csv
import re
import runpy
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr

from .. import api
from ..data import DataError, read_data, read_options, theophylline
from ..diagnostics import plots, validation, write_report
from ..files import check_writable, replacing
from ..fit import Fit
from ..infer.engine.method import FitError
from ..predict.prediction import FitWarning
from ..primitives.sites import ModelError
from ..status import STATUS

_COLUMNS = ["subject", "time", "output", "mean", "sd", "pred_sd", "lower", "upper"]
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def _read_model(path: str | None) -> Callable | None:
    if path is None:
        return None
    if not Path(path).is_file():
        raise ModelError(f"There is no model file {path}.")
    # As for a script, and for as long: the model may import its neighbours when it is called.
    if (folder := str(Path(path).resolve().parent)) not in sys.path:
        sys.path.insert(0, folder)
    model = runpy.run_path(path, run_name="megpode_model").get("model")
    if not callable(model):
        raise ModelError(f"{path} must define a function model(data).")
    return model


def _given(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _as_text(label: str) -> str:
    """A label that a spreadsheet will not run as a formula."""
    return f"'{label}" if _FORMULA.match(label) and not _NUMBER.fullmatch(label) else label


def _write_predictions(predicted: xr.Dataset, path: str) -> None:
    table = predicted.to_dataframe(["subject", "time", "output"]).reset_index()[_COLUMNS]
    for column in ("subject", "output"):
        table[column] = table[column].map({each: _as_text(each) for each in table[column].unique()})
    # Some Pythons leave a lone carriage return unquoted, and what follows it would begin a row.
    labels = "".join(map(str, [*predicted["subject"].values, *predicted["output"].values]))
    quoting = csv.QUOTE_NONNUMERIC if "\r" in labels else csv.QUOTE_MINIMAL
    with replacing(path) as temporary:
        table.to_csv(temporary, index=False, quoting=quoting)


def _saved(args: Namespace) -> Fit:
    return api.load(args.fit, _read_model(args.model))


def demo(args: Namespace) -> int:
    import matplotlib

    matplotlib.use("agg")
    print("Fitting theophylline in 12 people after one oral dose, with no equations given.\n")
    fitted = api.fit(theophylline(), progress_bar=sys.stderr.isatty())
    print(fitted.summary())
    axes: Any = plots.subjects(fitted)
    with replacing(args.out) as temporary:
        axes.flat[0].figure.savefig(temporary, dpi=110, format=Path(args.out).suffix[1:] or "png")
    print(f"\nWrote {args.out}")
    return 0


def fit(args: Namespace) -> int:
    data, model = read_data(args.data, **read_options(args)), _read_model(args.model)
    options = _given(args, "method", "seed", "max_steps", "checkpoint", "hidden", "error", "basis")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the summary repeats them
        fitted = api.fit(data, model, progress_bar=sys.stderr.isatty(), **options)
        with STATUS.shown(sys.stderr.isatty(), "drawing for ArviZ", "saving"):
            fitted.save(args.out)
        print(f"{fitted.summary()}\n\nWrote {args.out}")
    return 0


def _refuse_idle_flags(args: Namespace) -> None:
    if not args.data and (options := read_options(args)):
        flags = ", ".join("--" + option.replace("_", "-") for option in options)
        raise DataError(f"{flags} would say how to read --data, which was not given.")
    if args.occasion is not None and (args.population or args.simulate is not None):
        raise DataError("--occasion is a subject's own: --population and --simulate have only one.")


def predict(args: Namespace) -> int:
    _refuse_idle_flags(args)
    fitted = _saved(args)
    if args.data:
        fitted = fitted.adapt(
            read_data(args.data, like=fitted.basis or fitted.data, **read_options(args))
        )
    for warning in fitted.warnings:
        warnings.warn(warning, FitWarning, stacklevel=1)
    if args.population or args.simulate is not None:
        spread = {} if args.population else {"between_subjects": True, "draws": args.simulate}
        predicted = fitted.predict_population(args.times, doses=args.doses, **spread)  # type: ignore[arg-type]
        predicted = predicted.expand_dims(
            subject=["population" if args.population else "simulated"]
        )
    else:
        predicted = fitted.predict(args.times, doses=args.doses, occasion=args.occasion)
    _write_predictions(predicted, args.out)
    print(f"Wrote {args.out}")
    return 0


def report(args: Namespace) -> int:
    write_report(_saved(args), args.out)
    print(f"Wrote {args.out}")
    return 0


def equations(args: Namespace) -> int:
    """Standard output is the model file, unless that has a name of its own."""
    found = _saved(args).equations()
    print(found, file=sys.stdout if args.out else sys.stderr)
    if found.declined:
        return 1
    if not args.out:
        print(found.source(), end="")
        return 0
    with replacing(args.out) as temporary:
        temporary.write_text(found.source(), encoding="utf-8")
    print(f"\nWrote {args.out}")
    return 0


def validate(args: Namespace) -> int:
    settings = _given(args, "warmup", "draws", "chains", "max_seconds")
    settings["marginalize"] = not args.explicit
    result = validation.validate(_saved(args), progress_bar=sys.stderr.isatty(), **settings)
    print(result)
    return 0 if result.agrees else 1


def _check_output(args: Namespace) -> None:
    """Fail before the work, not after it; and never write over an input."""
    for out in _given_paths(args, "out", "checkpoint"):
        if Path(out).is_char_device() or Path(out).is_fifo():
            continue
        target = check_writable(out)
        for source in _given_paths(args, "data", "fit", "model", "doses"):
            if target.exists() and Path(source).exists() and target.samefile(source):
                raise DataError(f"The output {out} is also an input. Give another name.")


def _given_paths(args: Namespace, *names: str) -> list[str]:
    return [path for name in names if (path := getattr(args, name, None))]


def run(args: Namespace) -> int:
    _check_output(args)
    commands = {each.__name__: each for each in (demo, fit, predict, report, equations, validate)}
    try:
        return commands[args.command](args)
    except FitError as error:
        print(f"megpode: {error}", file=sys.stderr)
        return 1
    except Exception as error:
        model = getattr(args, "model", None)
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == model]
        if not (lines or (model and isinstance(error, SyntaxError))):
            raise
        ours = isinstance(error, DataError | ModelError)
        where = f"{model}, line {lines[-1]}" if lines else model
        cause = str(error).split("\n\n")[0] if ours else f"{type(error).__name__}: {error}"
        raise ModelError(f"{where}: {cause}") from None
