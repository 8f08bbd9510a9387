"""What is not supported is refused by record and line, and no text of a stream becomes code."""

import ast
import re
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from streams import ONE_POOL, one_pool_table, translated

import megpode_ppl as mp
from megpode_ppl.nonmem import formulas
from megpode_ppl.nonmem.code import statement
from megpode_ppl.nonmem.records import Line

TABLE = one_pool_table(2)
IN_A_FOLDER = settings(
    max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture]
)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("$TABLE", "$PRIOR NWPRI\n$TABLE", r"\$PRIOR, line 16: this record is not supported"),
        ("$TABLE", "$THETAP 1\n$TABLE", r"\$THETAP, line 16"),
        ("$TABLE", "$SIM (1)\n$TABLE", r"\$SIM, line 16"),
        ("$TABLE", "$PROBLEM two\n$TABLE", "only one problem"),
        ("S1 = V", '" S1 = V', r"\$PK, line 8: verbatim"),
        ("S1 = V", "CALL MINE(V)", r"\$PK, line 8: CALL"),
        ("S1 = V", "S1 = FUNCA(V)", r"\$PK, line 8: FUNCA\(\) is not defined"),
        ("S1 = V", "S1 = VOLUME", r"\$PK, line 8: VOLUME is not defined"),
        ("S1 = V", "S1 = THETA(3)", r"line 8: THETA\(3\) is not declared"),
        ("S1 = V", "S1 = V +* 2", "line 8: cannot read"),
        ("S1 = V", "IF (V.GT.1) THEN", "line 8: this IF block has no ENDIF"),
        ("S1 = V", "IF (TIME.LT.1) S1 = V", "S1 would keep its value"),
        ("S1 = V", "CL = CL * A(1)", "line 8: amounts cannot"),
        ("S1 = V", "S1 = " + "(" * 500 + "V" + ")" * 500, "nested"),
        ("S1 = V", "S1 = V" + "*V" * 500, "nested"),
        ("S1 = V", "IF (V.GT.1) THEN\n" * 500, "nested"),
        ("S1 = V", "S1 = V\n" * 11_000, "10,000 lines"),
        ("S1 = V", ";" * 600_000, "500,000 bytes"),
        ("Y = F * (1 + EPS(1))", "Y = F + EPS(1)\n" + "Y = Y * Y\n" * 60, "too large"),
        ("TRANS2", "TRANS2 OTHER=mine.f90", r"\$SUBROUTINES, line 4: OTHER"),
        ("TRANS2", "TRANS4", "no TRANS4"),
        ("DV WT", "DV L2", r"\$INPUT, line 2: .* L2"),
        ("table.csv", "absent.csv", r"\$DATA, line 3: there is no data file"),
        ("$OMEGA 0.09", "$OMEGA BLOCK(3) 1 .1 1 0 .1 1", "band matrix"),
        ("(0, 3)", "(4, 3)", r"\$THETA, line 11"),
    ],
    ids=lambda value: value[:20],
)
def test_a_refusal_names_its_cause(tmp_path, old, new, message):
    with pytest.raises(mp.ModelError, match=message):
        translated(tmp_path, ONE_POOL.replace(old, new), TABLE)


def test_what_only_asks_for_output_is_listed_and_another_method_is_warned_of(tmp_path):
    simulated = "IF (ICALL.EQ.4) THEN\nCALL RANDOM(2,R)\nENDIF\nWRITE (50,*) V\nS1 = V"
    found = translated(
        tmp_path, ONE_POOL.replace("S1 = V", simulated).replace(" INTERACTION", ""), TABLE
    )
    assert {"Passed over: $TABLE, line 20", "Passed over: $PK, line 11"} < set(found.remarks)
    assert "no INTERACTION" in found.data.warnings[-1]


def shape(source):
    """The code, with every string blanked."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            node.value = ""
    return ast.dump(tree)


@settings(IN_A_FOLDER, max_examples=40)
@given(
    st.lists(st.sampled_from([*"\"'\\#(){}; \f\x85\u2028", '"""', "import os", "a"])).map("".join)
)
def test_a_comment_or_a_title_stays_text(tmp_path, text):
    hostile = ONE_POOL.replace("one pool", "x" + text.replace("&", ""))
    hostile = re.sub(r"(?<=; )\w+", lambda _: text, hostile).replace(
        "V = THETA(2)", f"V = THETA(2) ;{text}"
    )
    assert shape(translated(tmp_path, hostile, TABLE).source) == shape(
        translated(tmp_path, table=TABLE).source
    )


PIECES = [*"()=,.;&$*/+-\n\"'0\x00\u00e9X", "", "1E999", " FIX", "BLOCK(2)", " SAME", "DV", "TIME"]
PIECES += ["ETA(1)", "EPS(1)", "A(1)"]
PIECES += [f"\n{x}\n" for x in ("ENDIF", "ELSE", "IF (WT.GT.1) THEN", "F_FLAG=1", "$MIX", "$PRED")]


@IN_A_FOLDER
@given(
    st.lists(
        st.tuples(st.integers(0, len(ONE_POOL)), st.integers(0, 6), st.sampled_from(PIECES)),
        min_size=1,
        max_size=3,
    )
)
def test_any_damage_gives_a_model_or_a_clear_error(tmp_path, edits):
    text = ONE_POOL
    for at, length, piece in edits:
        text = text[:at] + piece + text[at + length :]
    with suppress(mp.ModelError, mp.DataError):
        assert "def model(data)" in ast.unparse(ast.parse(translated(tmp_path, text, TABLE).source))


def grown(inner):
    pair = st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner).map("".join)
    return pair | inner.map("({})".format) | inner.map("(-{})".format) | inner.map("ABS({})".format)


@settings(max_examples=200)
@given(st.recursive(st.sampled_from(["A", "B", "2.", "0.5", "1."]), grown, max_leaves=7))
def test_the_python_that_is_written_computes_what_the_fortran_did(text):
    """Both languages give these operators the same precedence."""
    values = {"A": np.float64(1.3), "B": np.float64(0.7)}
    python = formulas.written(statement(Line("PK", 1, f"Y={text}")).value, str)
    with np.errstate(all="ignore"), suppress(ZeroDivisionError, OverflowError):
        truth = eval(text, {"ABS": abs}, values)
        if not np.iscomplexobj(truth) and np.isfinite(truth) and "nan" not in python:
            assert eval(python, {"jnp": np}, values) == pytest.approx(truth)
