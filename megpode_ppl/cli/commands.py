"""The subcommands of `megpode` that fit or predict."""

import re
import runpy
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Callable
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from .. import api
from ..data import DataError, PopulationData, read_data, read_options, theophylline
from ..diagnostics import plots, validation, write_report
from ..diagnostics.reports import comparison
from ..files import check_writable, replacing
from ..fit import Fit
from ..infer.engine.method import FitError
from ..nonmem import reader as nonmem
from ..predict.covariates import kept_columns
from ..predict.exposure import MEASURES
from ..predict.prediction import FitWarning
from ..primitives.sites import ModelError
from ..status import STATUS
from .tables import read_table, write_table

_COLUMNS = ["subject", "time", "output", "mean", "sd", "pred_sd", "lower", "upper"]
# JAX reports it as a RuntimeError or a ValueError.
_NO_MEMORY = re.compile(r"^(RESOURCE_EXHAUSTED|INTERNAL): .*(Out of memory|allocat)|std::bad_alloc")
_INPUTS = (
    "data",
    "fit",
    "fits",
    "model",
    "models",
    "doses",
    "doses_a",
    "doses_b",
    "cohort",
    "start_model",
    "bootstrap",
    "search",
    "estimates",
)


def _read_model(path: str | None) -> Callable | None:
    if path is None:
        return None
    if not Path(path).is_file():
        raise ModelError(f"There is no model file {path}.")
    if nonmem.is_stream(path):
        return nonmem.read_nonmem(path)[1]
    # As for a script, and for as long: the model may import its neighbours when it is called.
    if (folder := str(Path(path).resolve().parent)) not in sys.path:
        sys.path.insert(0, folder)
    model = runpy.run_path(path, run_name="megpode_model").get("model")
    if not callable(model):
        raise ModelError(f"{path} must define a function model(data).")
    return model


def _given(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _rows(result: xr.Dataset, columns: list[str]) -> pd.DataFrame:
    dims = [name for name in columns if name in result.dims]
    values = [name for name in columns if name not in dims]
    return result[values].to_dataframe(dims).reset_index()[columns]


def _warned(fitted: Fit) -> Fit:
    for warning in fitted.warnings:
        warnings.warn(warning, FitWarning, stacklevel=1)
    return fitted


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


def _imported(args: Namespace) -> nonmem.Imported:
    found = nonmem.translate(args.data, estimates=args.estimates, gp=args.gp)
    _check_output(Namespace(**vars(args) | {"data": str(found.table)}))
    for remark in found.remarks:
        print(ascii(remark)[1:-1], file=sys.stderr)
    return found


def _write_source(source: str, out: str | None) -> int:
    if not out:
        print(source, end="")
        return 0
    with replacing(out) as temporary:
        temporary.write_text(source, encoding="utf-8")
    print(f"Wrote {out}")
    return 0


def _study(args: Namespace) -> tuple[PopulationData, Callable | None]:
    if not nonmem.is_stream(args.data):
        if args.estimates or args.gp:
            raise DataError("--estimates and --gp are for a NONMEM control stream.")
        return read_data(args.data, **read_options(args)), _read_model(args.model)
    if read_options(args) or (args.model and (args.estimates or args.gp)):
        raise DataError(
            "A control stream says how to read its own table, and --model replaces its model. "
            "Leave out the options that would change either."
        )
    found = _imported(args)
    return found.data, _read_model(args.model) or nonmem.model_from(found.source)


def fit(args: Namespace) -> int:
    data, model = _study(args)
    kept_columns(data, args.keep)  # A misspelt name is refused before the fit.
    options = _given(args, "method", "seed", "max_steps", "checkpoint", "hidden", "error", "basis")
    if args.start:
        own = _read_model(None if args.start_model == "-" else args.start_model)
        options["start"] = api.load(args.start, own if args.start_model else model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the summary repeats them
        fitted = api.fit(data, model, progress_bar=sys.stderr.isatty(), **options)
        with STATUS.shown(sys.stderr.isatty(), "drawing for ArviZ", "saving"):
            fitted.save(args.out, keep=args.keep)
        print(f"{fitted.summary()}\n\nWrote {args.out}")
    return 0


def _refuse_idle_flags(args: Namespace, *, imagined: bool) -> None:
    if not args.data and (options := read_options(args)):
        flags = ", ".join("--" + option.replace("_", "-") for option in options)
        raise DataError(f"{flags} would say how to read --data, which was not given.")
    if args.occasion is not None and imagined:
        raise DataError("--occasion is a fitted subject's own: any other has only one.")
    if args.set and not imagined:
        raise DataError("--set is for subjects that were not fitted, as with --simulate.")


def _adapted(args: Namespace, *, imagined: bool) -> Fit:
    _refuse_idle_flags(args, imagined=imagined)
    fitted = _saved(args)
    if args.data:
        like = fitted.basis or fitted.data
        fitted = fitted.adapt(read_data(args.data, like=like, **read_options(args)))
    return _warned(fitted)


def predict(args: Namespace) -> int:
    imagined = args.population or args.simulate is not None
    fitted = _adapted(args, imagined=imagined)
    if imagined:
        asked: dict[str, Any] = {"doses": args.doses, "covariates": dict(args.set)}
        asked |= {} if args.population else {"between_subjects": True, "draws": args.simulate}
        label = "population" if args.population else "simulated"
        predicted = fitted.predict_population(args.times, **asked).expand_dims(subject=[label])
    else:
        predicted = fitted.predict(args.times, doses=args.doses, occasion=args.occasion)
    write_table(_rows(predicted, _COLUMNS), args.out)
    return 0


def contrast(args: Namespace) -> int:
    if not (args.a or args.b or args.doses_a or args.doses_b):
        raise DataError(
            "Say what differs: --a and --b with NAME=VALUE, or --doses-a and --doses-b."
        )
    a = {"covariates": dict(args.a), "doses": args.doses_a}
    b = {"covariates": dict(args.b), "doses": args.doses_b}
    found = _warned(_saved(args)).contrast(args.times, a, b)
    columns = ["time", "output", "mean", "sd", "lower", "upper", "probability"]
    return _deliver(_rows(found, columns), args)


def _in_window(args: Namespace) -> tuple[Fit, dict[str, Any]]:
    """The fit, and whose exposure is asked of it."""
    if args.set and args.cohort:
        raise DataError("--cohort gives the covariates already. Add a column to it for each --set.")
    asked = {"subjects": args.simulate, "covariates": args.cohort or dict(args.set) or None}
    fitted = _adapted(args, imagined=args.simulate is not None or args.cohort is not None)
    return fitted, asked | _given(args, "start", "end", "doses", "occasion")


def dose(args: Namespace) -> int:
    if not args.doses:
        raise DataError("Give the schedule to scale, with --doses.")
    fitted, asked = _in_window(args)
    found = fitted.find_dose(**asked, **_given(args, "auc", "cmax", "trough", "output"))
    return _deliver(found.reset_index(), args) or int(found["amount"].isna().any())


def parameters(args: Namespace) -> int:
    return _deliver(_warned(_saved(args)).parameters().reset_index(), args)


def bootstrap(args: Namespace) -> int:
    options: Any = _given(args, "by", "seed") | {"progress_bar": sys.stderr.isatty()}
    return _deliver(_warned(_saved(args)).bootstrap(args.n, **options).reset_index(), args)


def covariates(args: Namespace) -> int:
    tried: dict[str, list[str]] = {}
    for name, columns in args.tried:
        tried.setdefault(name, []).extend(each.strip() for each in columns.split(","))
    options: Any = _given(args, "level") | {"progress_bar": sys.stderr.isatty()}
    found = api.covariate_search(base := _saved(args), tried, **options)
    found.fit.save(args.out, keep=base.stored)
    _deliver(found.steps, Namespace(out=args.steps))
    print(f"{found.fit.notes[-1]}\nWrote {args.out}")
    return 0


def exposure(args: Namespace) -> int:
    fitted, asked = _in_window(args)
    found, imagined = (
        fitted.exposure(**asked, threshold=args.threshold),
        args.simulate or args.cohort,
    )
    draws = found[list(MEASURES)].to_dataarray("measure").reset_coords(drop=True)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # all NaN
        ends = draws.quantile([0.5, 0.025, 0.975], "draw")
    names = ["estimate", "lower", "upper"]
    band = ends.assign_coords(quantile=names).to_dataset("quantile")
    rows = _rows(band, ["subject", "output", "measure", *names[: 1 if imagined else 3]])
    return _deliver(rows.dropna(subset="estimate"), args)


def compare(args: Namespace) -> int:
    models = args.models * len(args.fits) if len(args.models) == 1 else args.models
    if len(models) not in (0, len(args.fits)):
        raise DataError("Give --model once for all the fits, or once for each, with - for none.")
    fits = {}
    for path, model in zip_longest(args.fits, models):
        args.model = None if model == "-" else model  # for `run`, which names a faulty line
        fits[path] = api.load(path, _read_model(args.model))
    return _deliver(comparison.compare(fits).reset_index(), args)


def _deliver(table: pd.DataFrame, args: Namespace) -> int:
    if args.out:
        write_table(table, args.out)
    else:
        print(table.to_string(index=False, float_format="{:.6g}".format, na_rep=""))
    return 0


def report(args: Namespace) -> int:
    tables = {name: read_table(path) for name, path in _given(args, "bootstrap", "search").items()}
    write_report(_saved(args), args.out, keep=args.keep, **tables)
    print(f"Wrote {args.out}")
    return 0


def equations(args: Namespace) -> int:
    """Standard output is the model file, unless that has a name of its own."""
    found = _saved(args).equations()
    print(found, file=sys.stdout if args.out else sys.stderr)
    if found.declined:
        return 1
    return _write_source(found.source(), args.out)


def validate(args: Namespace) -> int:
    settings = _given(args, "warmup", "draws", "chains", "max_seconds")
    settings["marginalize"] = not args.explicit
    result = validation.validate(_saved(args), progress_bar=sys.stderr.isatty(), **settings)
    print(result)
    return 0 if result.agrees else 1


def _check_output(args: Namespace) -> None:
    """Fail before the work, not after it; and never write over an input."""
    for out in _given_paths(args, "out", "checkpoint", "steps"):
        if Path(out).is_char_device() or Path(out).is_fifo():
            continue
        target = check_writable(out)
        for source in _given_paths(args, *_INPUTS, *["start"] * (args.command == "fit")):
            if target.exists() and Path(source).exists() and target.samefile(source):
                raise DataError(f"The output {out} is also an input. Give another name.")


def _given_paths(args: Namespace, *names: str) -> list[str]:
    given = (getattr(args, name, None) or [] for name in names)
    return [path for each in given for path in ([each] if isinstance(each, str) else each)]


def run(args: Namespace) -> int:
    _check_output(args)
    every = (demo, fit, predict, contrast, exposure, compare, report, equations, validate)
    commands = {f.__name__: f for f in (*every, parameters, bootstrap, covariates, dose)}
    commands["import"] = lambda args: _write_source(_imported(args).source, args.out)
    try:
        return commands[args.command](args)
    except FitError as error:
        print(f"megpode: {error}", file=sys.stderr)
        return 1
    except Exception as error:
        if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
            raise MemoryError from None
        model = getattr(args, "model", None)
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == model]
        if not (lines or (model and isinstance(error, SyntaxError))):
            raise
        ours = isinstance(error, DataError | ModelError)
        where = f"{model}, line {lines[-1]}" if lines else model
        cause = str(error).split("\n\n")[0] if ours else f"{type(error).__name__}: {error}"
        raise ModelError(f"{where}: {cause}") from None
