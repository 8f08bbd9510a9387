"""A model's signature: a hash of all that a program can learn from running it on one subject.

Taking it costs one short trace. It tells an edited model from the one that was fitted. And code
that was compiled for the same signature, by the same package, is found on disk without tracing the
program that holds the model, which takes far longer.
"""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Array

from ...design.study import Study
from ...numerics.likelihood import Law, Measured
from ...numerics.likelihood.wrapped import Wrapped
from ...numerics.system import Context, Outcome
from ...primitives.sites import NOTE, Effect
from .executables.cache import contents, fingerprint
from .executables.staging import remembered
from .program import Edition, Program, Run, Sites, size
from .runtime import compiled

_PACKAGE, _JAX = Path(__file__).parents[2], Path(jax.__file__).parent / "_src"
_SOURCE = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(_PACKAGE.rglob("*.py"))))).hexdigest()
# Rules for derivatives leave no trace in a signature, but those from here go with a version.
_VERSIONED = (
    _PACKAGE,
    Path(numpyro.__file__).parent,
    *(_JAX / n for n in ("nn", "numpy", "scipy")),
)
_VERSIONED += (_JAX / "lax" / "other.py",)


def _of_law(law: Law, arguments: tuple, value: Array) -> tuple:
    """Its repr holds no code of the user's distribution, so that is traced."""
    if not isinstance(law, Wrapped):
        return repr(law), arguments
    traced = (
        law.log_mass(arguments, Measured(value, -value, 2 * value, value > 0)),
        law.mean_of(arguments),
    )
    return repr(replace(law, structure=None)), arguments, traced, law.variance_of(arguments)


def _seen(
    run: Run, parameters: Sites, x: Array, params: Array, context: Context, route: Array
) -> tuple:
    """Each function of the model is called on free arguments, so that all of it is traced."""
    system, space = run.system, run.law.path.space
    given = jax.tree.map(lambda part: jnp.stack([part, 2 * part]), context)
    own = run.coefficients._replace(params=params)
    called = {
        "noises": [
            (_of_law(each.law, system.arguments(k, x, own, context), context.time), each.scales)
            if isinstance(each, Outcome)
            else each
            for k, each in enumerate(system.noises)
        ],
        "endpoints": [_of_law(each.law, *each.given(params)[::-1]) for each in system.endpoints],
        "mean": system.mean(x, params, context),
        "declared": system.declared and system.declared(x, params, context),
        "terms": [(term.features(x, context), term[1:]) for term in system.terms],
        "start": system.start(params),
        "dosing": system.dosing and system.dosing(route, params, given),
        "output": system.output(x, params, context),
        "prior": system.prior and system.prior.step(context.time[None, None]),
    }
    sites = [
        (name, site["type"], site["value"], note.value if isinstance(note, Effect) else None)
        for name, site in run.trace.items()
        if site["type"] in ("sample", "deterministic")
        for note in [site.get("infer", {}).get(NOTE)]
    ]
    return (
        [called.get(each.name, getattr(system, each.name)) for each in fields(system)],
        [space.natural(x), space.standard(x), space.stretch(x), space.warp],
        [space.logged.tolist(), space.kneed.tolist(), run.law.path.grid_options],
        (run.coefficients, run.log_prior(), run.log_prior(parameters), sites),
    )


def _has_own_derivatives(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        if equation.primitive.name.startswith("custom_"):
            rule = equation.params.get("jvp_jaxpr_fun")
            source = rule and rule.debug_info.func_filename
            if not (source and any(map(Path(source).is_relative_to, _VERSIONED))):
                return True
        if any(map(_has_own_derivatives, jaxprs_in_params(equation.params))):
            return True
    return False


class Signature(NamedTuple):
    """It is `portable` if it also stands for the model's derivatives, in any process."""

    digest: str
    portable: bool


def _signature(program: Program, study: Study) -> Signature:
    layout, fixed = program.layout, []

    def arrays(study: Study, units: list, centred: dict, x: Array, free: Array, *rest: Any) -> list:
        run = program.run(study, *units, **centred)
        params = free + run.coefficients.params
        leaves, structure = jax.tree.flatten(_seen(run, layout.parameters, x, params, *rest))
        plain = [isinstance(leaf, str | int | float) for leaf in leaves]
        fixed.extend(
            [structure, [leaf if p else None for leaf, p in zip(leaves, plain, strict=True)]]
        )
        return [leaf for leaf, p in zip(leaves, plain, strict=True) if not p]

    traced = jax.jit(arrays).trace(
        study,
        [np.zeros(size(sites)) for sites in layout.sites],
        {
            "common": np.zeros(size(layout.shared, centred=True)),
            "own": np.zeros(size(layout.local, centred=True)),
        },
        np.zeros(len(layout.states)),
        np.zeros(()),
        Context(np.zeros(()), np.zeros(len(study.description.inputs)), np.zeros((), int)),
        np.zeros(2, int),
    )
    code = contents(traced.lower())
    # The jaxpr shows what the lowered code does not, such as a `stop_gradient`.
    text = re.sub(r" at 0x\w+", "", str(traced.jaxpr))
    # Compiled code knows the errors only through the model.
    layout = layout._replace(laws=(), errors=(), endpoints=())
    parts = (layout, fixed, text, code or list(map(fingerprint, traced.jaxpr.consts)))
    portable = code is not None and not _has_own_derivatives(traced.jaxpr.jaxpr)
    return Signature(hashlib.sha256(repr(parts).encode()).hexdigest(), portable)


def _of_study(program: Program, study: Study) -> Signature:
    plain, one = (
        program._replace(edition=None),
        jax.tree.map(np.asarray, study).take(np.zeros(1, int)),
    )
    leaves, structure = jax.tree.flatten(one)
    key = (plain, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
    with jax.enable_x64(True):
        return remembered(key, lambda: _signature(plain, one))


def with_edition(program: Program, study: Study) -> Program:
    one = study.take(np.zeros(1, int))

    def current() -> str | None:
        # It ran before, so whatever it raises now comes of a change.
        with suppress(Exception):
            return _of_study(program, one).digest
        return None

    return program._replace(edition=Edition(_of_study(program, one).digest, current))


def _of_call(program: Program, *args: Any) -> str | None:
    """For the first study among the arguments."""
    program.unchanged()
    is_study = lambda node: isinstance(node, Study)  # noqa: E731
    found = _of_study(program, next(filter(is_study, jax.tree.leaves(args, is_leaf=is_study))))
    versions = (_SOURCE, numpyro.__version__, np.__version__)
    return repr((found.digest, versions)) if found.portable else None


# For a function of a `Program` that only runs it on one subject, and reads only what `_seen` does.
signed: Callable = partial(compiled, signature=_of_call)
