"""$SUBROUTINES and $MODEL: the compartments, and each ADVAN's equations as abbreviated code."""

import re
from collections.abc import Collection
from typing import NamedTuple

from ..primitives.states import MOST_STATES
from .records import Line, Option, Record, lines_of, options

_GENERAL, _LINEAR = (6, 8, 9, 13, 14, 15, 18), (5, 7)
# The compartments of each specific ADVAN after any depot.
_POOLS = {1: 1, 2: 1, 3: 2, 4: 2, 10: 1, 11: 3, 12: 3}
_WITH_DEPOT = (2, 4, 12)
# By (pools, TRANS), the rate constants from its parameters. The central compartment is {c}, and
# the peripheral ones {p} and {q}.
_TRANS = {
    (1, 2): "K=CL/V",
    (2, 3): "K=CL/V K{c}{p}=Q/V K{p}{c}=Q/(VSS-V)",
    (2, 4): "K=CL/V{c} K{c}{p}=Q/V{c} K{p}{c}=Q/V{p}",
    (2, 5): "K{p}{c}=(AOB*BETA+ALPHA)/(AOB+1) K=ALPHA*BETA/K{p}{c} K{c}{p}=ALPHA+BETA-K{p}{c}-K",
    (2, 6): "K=ALPHA*BETA/K{p}{c} K{c}{p}=ALPHA+BETA-K{p}{c}-K",
    (3, 4): "K=CL/V{c} K{c}{p}=Q{p}/V{c} K{p}{c}=Q{p}/V{p} K{c}{q}=Q{q}/V{c} K{q}{c}=Q{q}/V{q}",
    (3, 6): "K=ALPHA*BETA*GAMMA/(K{p}{c}*K{q}{c}) "
    "K{c}{q}=(ALPHA*BETA+ALPHA*GAMMA+BETA*GAMMA-K{q}{c}*(ALPHA+BETA+GAMMA-K{q}{c})-K*K{p}{c})"
    "/(K{p}{c}-K{q}{c}) K{c}{p}=ALPHA+BETA+GAMMA-K-K{c}{q}-K{p}{c}-K{q}{c}",
}
_IDLE = ("TOL", "ATOL", "SSTOL", "SSATOL", "DOUBLE", "DP", "SUBROUTINES")
_SWITCHES = ("NOOFF", "NODOSE", "INITIALOFF")


class Kinetics(NamedTuple):
    """Compartments are numbered from 1. `dosed` and `observed` are the default ones.

    Those that are `off` at first stay empty in NONMEM until they are dosed.
    """

    line: Line
    advan: int
    trans: int
    states: tuple[str, ...]
    dosed: int
    observed: int
    off: tuple[int, ...] = ()


def _subroutines(lines: list[Line]) -> tuple[int, int]:
    found = {"ADVAN": 0, "TRANS": 1}
    for line, key, value in options(lines):
        for word in f"{key}={value}".upper().split(","):
            if named := re.fullmatch(
                r"(?:(?:ADVAN|TRANS|SS)=)?(ADVAN|TRANS|SS)=?([0-9]{1,2})=?", word
            ):
                found[named[1]] = int(named[2])
            elif word and not Option(line, word.partition("=")[0], "").means(*_IDLE):
                raise line.refusal(f"{word[:30].rstrip('=')} is not supported: no user routine is.")
    return found["ADVAN"], found["TRANS"]


def _modelled(lines: list[Line]) -> tuple[tuple[str, ...], int, int, tuple[int, ...]]:
    count, names, marked, off = 0, [], {}, []
    for option in options(lines):
        if option.means("NCOMPARTMENTS", "NCM", "NCOMPS") and re.fullmatch(
            "[0-9]{1,4},?", option.value
        ):
            count = int(option.value.rstrip(","))
        elif option.means("COMPARTMENT"):
            names.append("")
            for word in re.findall(r"""'[^']*'|"[^"]*"|[^\s,()]+""", option.value.upper()):
                own = option._replace(key=word)
                if own.means("DEFDOSE", "DEFOBSERVATION", least=4):
                    marked[word[3]] = len(names)
                elif own.means("EQUILIBRIUM", "EXCLUDE", least=5):
                    raise option.line.refusal("equilibrium compartments are not supported.")
                elif own.means(*_SWITCHES, least=4) and (names[-1] or len(word) > 4):
                    off += [len(names)] * word.startswith("I")
                else:
                    names[-1] = names[-1] or re.sub(r"[^A-Z0-9_]", "", word)[:24]
        elif not option.means("NPARAMETERS", "NPARAMS"):
            raise option.line.refusal(f"the option {option.key[:30]} is not supported.")
    names += [""] * (count - len(names))
    if not 0 < len(names) <= MOST_STATES:
        raise lines[0].refusal(
            f"a model may have 1 to {MOST_STATES} compartments, not {len(names)}."
        )
    usable = [
        n[:1].isalpha() and names.count(n) == 1 and not re.fullmatch(r"A\d+", n) for n in names
    ]
    states = tuple(
        n if ok else f"A{k}" for k, (n, ok) in enumerate(zip(names, usable, strict=True), 1)
    )
    dosed, observed = (names.index(n) + 1 if n in names else 1 for n in ("DEPOT", "CENTRAL"))
    return states, marked.get("D", dosed), marked.get("O", observed), tuple(off)


def read_kinetics(records: list[Record]) -> Kinetics:
    lines = lines_of(records, "SUBROUTINES")
    advan, trans = _subroutines(lines)
    pools = _POOLS.get(advan, 0)
    if not (pools or advan in (*_GENERAL, *_LINEAR)):
        raise lines[0].refusal(f"ADVAN{advan} is not supported." if advan else "it names no ADVAN.")
    if trans != 1 and (advan == 10 or (pools, trans) not in _TRANS):
        raise lines[0].refusal(f"ADVAN{advan} has no TRANS{trans}.")
    if (advan in _GENERAL) != bool(lines_of(records, "DES")):
        raise lines[0].refusal(f"ADVAN{advan} {'needs' if advan in _GENERAL else 'takes no'} $DES.")
    if pools:
        depot = advan in _WITH_DEPOT
        others = ("PERIPHERAL",) if pools == 2 else ("PERIPHERAL1", "PERIPHERAL2")[: pools - 1]
        return Kinetics(
            lines[0], advan, trans, ("DEPOT",) * depot + ("CENTRAL", *others), 1, 1 + depot
        )
    if not (declared := lines_of(records, "MODEL")):
        raise lines[0].refusal(f"ADVAN{advan} needs $MODEL.")
    return Kinetics(lines[0], advan, trans, *_modelled(declared))


def _transfers(kinetics: Kinetics, defined: Collection[str]) -> list[tuple[str, int, int]]:
    """Each rate constant, with the compartments from and to which it leads."""
    count, centre = len(kinetics.states), kinetics.observed
    if kinetics.advan in _LINEAR:
        ends = [(i, j) for i in range(1, count + 1) for j in range(count + 2) if i != j]
        named = [(f"K{i}{between}{j}", i, j) for i, j in ends for between in ("", "T")]
        found = [each for each in named if each[0] in defined]
        if len({name for name, *_ in found}) < len(found):
            raise kinetics.line.refusal("a rate constant's name is ambiguous. Write it as K1T11.")
        return found
    found = [("KA", 1, 2)] * (centre == 2)
    found.append(("VM/(KM+A(1))" if kinetics.advan == 10 else "K", centre, 0))
    for k in range(centre + 1, count + 1):
        found += [(f"K{centre}{k}", centre, k), (f"K{k}{centre}", k, centre)]
    return found


def equations(kinetics: Kinetics, defined: Collection[str]) -> list[Line]:
    """What $DES would say, for an ADVAN that takes none."""
    if kinetics.advan in _GENERAL:
        return []
    centre, transfers = kinetics.observed, _transfers(kinetics, defined)
    code = _TRANS.get((_POOLS.get(kinetics.advan, 0), kinetics.trans), "")
    if "V" not in defined and f"V{centre}" in defined:
        code = re.sub(r"\bV\b(?!\{)", "V{c}", code)
    texts = code.format(c=centre, p=centre + 1, q=centre + 2).split()
    for k in range(1, len(kinetics.states) + 1):
        terms = [f"+{name}*A({i})" for name, i, j in transfers if j == k]
        terms += [f"-{name}*A({i})" for name, i, _ in transfers if i == k]
        texts.append(f"DADT({k})=0{''.join(terms)}")
    return [kinetics.line._replace(text=text) for text in texts]
