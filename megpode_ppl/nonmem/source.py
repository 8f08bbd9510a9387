"""A stream's model as a Python file, in the short form.

Only three kinds of text enter it: our own, names that passed `code`'s grammar, and `repr`s.
"""

import math
import textwrap
from collections import Counter
from collections.abc import Iterator

import numpy as np

from .definitions import variable
from .estimates import Block
from .formulas import Formula, names, written
from .outputs import Output
from .program import CLASS, CLOCK, Program, column_name

_IMPORTS = {
    "jnp.": "import jax.numpy as jnp",
    "np.linalg": "import numpy as np",
    "numpyro.": "import numpyro",
    "dist.": "import numpyro.distributions as dist",
    "special.": "from jax.scipy import special",
}


def _number(value: float) -> str:
    return repr(float(f"{value:.10g}"))


def _flat(value: float, lower: float = 0.0, upper: float = math.inf) -> str:
    bounds = {"lower": lower, "upper": upper}
    given = (f", {name}={_number(x)}" for name, x in bounds.items() if math.isfinite(x))
    return f"mp.Flat({_number(value)}{''.join(given)})"


def _table(pairs: dict[str, str], indent: str = "    ") -> str:
    """A dict of texts, on one line if that is short."""
    items = [f'"{key}": {value}' for key, value in pairs.items()]
    if len(line := ", ".join(items)) < 60:
        return f"{{{line}}}"
    return "{\n" + "".join(f"{indent}    {item},\n" for item in items) + f"{indent}}}"


class _Writer:
    """Definitions that change with time or the states stand in the functions that use them. The
    rest stand in the model, and reach those functions as `params`."""

    def __init__(self, program: Program, outputs: list[Output]) -> None:
        self.program, self.outputs, code = program, outputs, program.code
        self.states = program.kinetics.states if program.kinetics else ()
        wanted = [*program.dynamics, *(f for each in outputs for f in each.formulas)]
        self.leaves, self.made = code.leaves(*wanted), code.tidied(wanted)
        self.moving = {
            x for x in self.leaves if x == CLOCK or x.startswith("A(") or program.varies(x)
        }
        self.moving |= code.depending(self.moving.__contains__)
        self.spelt = {
            x: column_name(x) if x in program.rows else self._ours(x) for x in self.leaves
        }
        self.spelt |= self._spelling([key for key in self.made if key not in self.moving])
        self.params: dict[str, str] = {}
        self.sites = {"x", "y", "subjects", "MIXNUM"}

    @staticmethod
    def _ours(leaf: str) -> str:
        return leaf.lower().replace("(", "").replace(",", "_").rstrip(")")

    def _spelling(self, keys: list[str]) -> dict[str, str]:
        """The last value of a variable has its name. Ours alone have small letters."""
        found, taken = {}, Counter(self.spelt.values())
        for key in reversed(keys):
            name = variable(key).replace("(", "_at").rstrip(")")
            found[key] = name + f"_v{taken[name]}" * bool(taken[name])
            taken[name] += 1
        return found

    def _site(self, label: str, usual: str) -> str:
        free = (
            name
            for name in (label, label and f"{usual}_{label}", usual)
            if name and name not in self.sites
        )
        self.sites.add(name := next(free, f"{usual}_{len(self.sites)}"))
        return name

    def function(
        self, name: str, result: Formula | list | dict, wrap: str = "{}", *, dose: bool = False
    ) -> str:
        """One of a dose is written within the model, and closes over its values."""
        given = (
            result.values()
            if isinstance(result, dict)
            else result
            if isinstance(result, list)
            else [result]
        )
        live = {each for formula in given for each in names(formula)}
        for key in reversed(self.made):
            live.update(names(self.made[key]) if key in live and key in self.moving else ())
        steps = [key for key in self.made if key in live and key in self.moving]
        # A rate that nothing else reads needs no name.
        read = {each for key in steps for each in names(self.made[key])}
        direct = {k: self.made[k] for k in steps if k.startswith("DADT(") and k not in read}
        own = self._spelling(steps := [key for key in steps if key not in direct])

        def spell(leaf: str) -> str:
            if leaf in direct:
                return written(direct[leaf], spell, 0 if leaf in given else 9)
            if leaf.startswith("A("):
                return f"x.{self.states[int(leaf[2:-1]) - 1]}"
            if leaf in own or (dose and leaf not in self.moving):
                return own.get(leaf) or self.spelt[leaf]
            if leaf not in self.moving:
                self.params[self.spelt[leaf]] = self.spelt[leaf]
            return f"p.{self.spelt[leaf]}"

        lines = [f"{own[key]} = {written(self.made[key], spell)}" for key in steps]
        texts = [written(formula, spell) for formula in given]
        value = (
            _table(dict(zip(result, texts, strict=True)), "")
            if isinstance(result, dict)
            else ", ".join(texts)
        )
        body = textwrap.indent("\n".join([*lines, f"return {wrap.format(value)}"]), "    ")
        return f"def {name}({'p' if dose else 'x, p'}):\n{body}"

    def _thetas(self) -> Iterator[str]:
        for k, theta in enumerate(self.program.estimates.thetas, 1):
            if f"THETA({k})" not in self.leaves:
                continue
            name, value = self._site(theta.label, f"THETA{k}"), _number(theta.value)
            if theta.fixed:
                # Python's own arithmetic would raise at a division by zero, or a negative's root.
                value = value if theta.value > 0 else f"jnp.array({value})"
                yield f"theta{k} = {value}  # {name}, fixed"
            else:
                prior = _flat(theta.value, theta.lower, theta.upper)
                yield f'theta{k} = numpyro.sample("{name}", {prior})'

    @staticmethod
    def _cholesky(block: Block) -> str:
        sd = np.sqrt(np.diag(block.covariance))
        rows = (", ".join(map(_number, row)) for row in block.covariance / np.outer(sd, sd))
        matrix = "np.linalg.cholesky([\n" + "".join(f"    [{row}],\n" for row in rows) + "])"
        return matrix if block.fixed else f"mp.Flat({matrix})"

    def _etas(self) -> Iterator[str]:
        """Blocks that are the same draw their sds and correlations once."""
        blocks, end, shared = self.program.estimates.omegas, 1, {}  # type: ignore[var-annotated]
        for place, block in enumerate(blocks):
            numbers, end = range(end, end + len(block.labels)), end + len(block.labels)
            if not (used := [k for k in numbers if f"ETA({k})" in self.leaves]):
                continue
            if not block.covariance.any():
                yield from (f"eta{k} = 0.0" for k in used)
                continue
            labels = {
                k: self._site(label, f"ETA{k}")
                for k, label in zip(numbers, block.labels, strict=True)
            }
            sds = [
                (_number if block.fixed else _flat)(x) for x in np.sqrt(np.diag(block.covariance))
            ]
            correlated = bool(np.count_nonzero(block.covariance) > len(sds))
            root, first = (
                self._cholesky(block) if correlated else "False",
                place if block.same is None else block.same,
            )
            if not block.fixed and any(other.same == first for other in blocks):
                if first not in shared:
                    shared[first] = (
                        [f"omega{k}" for k in numbers],
                        f"root{first + 1}" if correlated else root,
                    )
                    for k, sd in zip(numbers, sds, strict=True):
                        yield f'omega{k} = numpyro.sample("{labels[k]}.sd", {sd})'
                    yield from [
                        f'root{first + 1} = numpyro.sample("OMEGA{first + 1}.root", {root})'
                    ] * correlated
                sds, root = shared[first]
            if len(sds) == 1:
                options = f'"{labels[used[0]]}", data, 0, kind="normal", sd={sds[0]}'
                yield f"eta{used[0]} = mp.random_effect({options})"
                continue
            yield f"sds = {_table(dict(zip(labels.values(), sds, strict=True)), '')}"
            yield f"root = {root}"
            name = self._site("", f"OMEGA{place + 1}")
            options = 'dict.fromkeys(sds, 0), kind="normal", sd=sds, correlated=root'
            yield f'etas = mp.random_effects("{name}", data, {options})'
            yield from (f'eta{k} = etas["{labels[k]}"]' for k in used)

    def _sigmas(self) -> Iterator[str]:
        end, blocks = 1, self.program.estimates.sigmas
        drawn: dict[tuple, str] = {}
        for place, block in enumerate(blocks):
            own, first = (
                list(enumerate(range(end, end := end + len(block.labels)))),
                place if block.same is None else block.same,
            )
            sd = np.sqrt(np.diag(block.covariance))
            entries: list[tuple] = [
                (
                    f"SD({k})",
                    (i,),
                    sd[i],
                    (0, math.inf),
                    self._site(block.labels[i], f"EPS{k}") + ".sd",
                )
                for i, k in own
            ]
            entries += [
                (
                    f"COR({j},{k})",
                    (h, i),
                    block.covariance[h, i] / sd[h] / sd[i],
                    (-1, 1),
                    f"corr(EPS{j}, EPS{k})",
                )
                for h, j in own
                for i, k in own
                if f"COR({j},{k})" in self.leaves
            ]
            for leaf, index, value, bounds, site in (
                each for each in entries if each[0] in self.leaves
            ):
                draw = (
                    _number(value)
                    if block.fixed
                    else f'numpyro.sample("{site}", {_flat(value, *bounds)})'
                )
                yield f"{self.spelt[leaf]} = {drawn.get((first, index), draw)}"
                drawn.setdefault((first, index), self.spelt[leaf])

    def _constants(self) -> Iterator[str]:
        code, shares, spell = self.program.code, self.program.shares, self.spelt.__getitem__
        for leaf in (x for x in self.leaves if x in self.program.rows and x not in self.moving):
            yield f'{spell(leaf)} = mp.covariate("{spell(leaf)}", data)'
        early = code.needed(shares)
        steps = [
            (k, f"{spell(k)} = {written(v, spell)}")
            for k, v in self.made.items()
            if k not in self.moving
        ]
        yield from (text for key, text in steps if key in early)
        if CLASS in self.leaves:
            listed = ", ".join(written(each, spell) for each in shares)
            yield f"shares = jnp.stack(jnp.broadcast_arrays({listed}), -1)"
            yield 'with numpyro.plate("subjects", data.num_subjects):'
            yield '    mixnum = 1 + numpyro.sample("MIXNUM", dist.Categorical(shares))'
        yield from (text for key, text in steps if key not in early)

    def _routes(self) -> tuple[list[str], dict[str, str]]:
        lines, routes = [], {}
        for k, route in self.program.routes.items():
            options = [f'"{self.states[k - 1]}"']
            for key, value in route.items():
                moves = not self.moving.isdisjoint(names(value))
                lines += [self.function(f"{key}_{k}", value, dose=True)] if moves else []
                options.append(
                    f"{key}={f'{key}_{k}' if moves else written(value, self.spelt.__getitem__)}"
                )
            options += ['bioavailability_scales="duration"'] * ("bioavailability" in route)
            routes[str(k)] = f"mp.Route({', '.join(options)})" if route else options[0]
        return lines, routes

    def _likelihood(self, output: Output) -> tuple[str, str]:
        """A function, and the likelihood that is made of it."""
        name, given = output.name.lower(), output.formulas
        if output.kind == "normal":
            return self.function(f"sd_of_{name}", given[1]), f"mp.Additive(sd_of_{name})"
        if output.kind == "stated":
            return self.function(f"log_of_{name}", given[0]), f"mp.LogLikelihood(log_of_{name})"
        law = "dist.Bernoulli({})" if len(given) == 2 else "dist.Categorical(jnp.array([{}]))"
        text = self.function(f"law_of_{name}", given[len(given) == 2 :], law)
        return text, f"mp.Likelihood(law_of_{name}, states=True)"

    def blocks(self, gp: bool, integration: str) -> list[str]:
        program, spell = self.program, self.spelt.__getitem__
        rates = dict(zip(self.states, program.rates, strict=True)) or {"none": 0.0}
        initial = {k: written(v, spell) for k, v in zip(self.states, program.initial, strict=True)}
        functions, errors = [self.function("rates", rates)], {}
        if means := {o.name: o.formulas[0] for o in self.outputs if o.kind == "normal"}:
            functions.append(self.function("outputs", means))
        for output in self.outputs:
            text, errors[output.name] = self._likelihood(output)
            functions.append(text)
        dosing, routes = self._routes()
        start = _number(program.rows["TIME()"].min())
        ode = f"initial=initial, params=params, {'doses=doses, ' * bool(routes)}start_time={start}"
        observe = f'{"output=outputs, " * bool(means)}error=errors, integration="{integration}"'
        sections = [
            [*self._thetas(), *self._etas(), *self._sigmas()],
            list(self._constants()),
            dosing,
            [
                f"params = {_table(self.params, '')}",
                f"initial = {_table(initial or {'none': '0'}, '')}",
                *[f"doses = {_table(routes, '')}"] * bool(routes),
                f'path = mp.ode("x", data, rates, {ode}' + ', gp="auto"' * gp + ")",
                f"errors = {_table(errors, '')}",
                f'mp.observe("y", path, data, {observe})',
            ],
        ]
        body = "\n\n".join("\n".join(lines) for lines in sections if lines)
        return [*functions, "def model(data):\n" + textwrap.indent(body, "    ")]


def write_source(
    program: Program, outputs: list[Output], remarks: list[str], *, gp: bool, integration: str
) -> str:
    """The `remarks` may hold a stream's own text, so they are written as strings."""
    body = "\n\n\n".join(_Writer(program, outputs).blocks(gp, integration))
    imports = [line for mark, line in _IMPORTS.items() if mark in body]
    listed = "".join(f"    {remark!a},\n" for remark in remarks)
    head = '"""A model that was read from a NONMEM control stream, which also gives its data."""'
    parts = (head, "\n".join(imports), "import megpode_ppl as mp", f"REMARKS = [\n{listed}]")
    return "\n\n".join(filter(None, parts)) + f"\n\n\n{body}\n"
