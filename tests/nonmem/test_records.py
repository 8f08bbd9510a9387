"""Tables and initial estimates, as people write them."""

import numpy as np
import pytest
from streams import ONE_POOL, one_pool_table, translated

import megpode_ppl as mp
from megpode_ppl.nonmem.estimates import read_blocks, read_thetas
from megpode_ppl.nonmem.records import split_records
from megpode_ppl.nonmem.table import read_table

INF = np.inf


def rows(folder, items, options, text):
    (folder / "t.dat").write_bytes(text.encode())
    return read_table(split_records(f"$INP {items}\n$DAT t.dat {options}"), folder).rows


def test_cells_are_parted_and_filled_as_nm_tran_does(tmp_path):
    text = "ID CONC X Y\r\n1 , 2.5D0\tword 1-1\r\n  2,,.\r\n\r\n3   +  x  4  5 6\r\n"
    found = rows(tmp_path, "ID CONC=DV X=DROP WT", "IGN=@", text)
    assert found.to_dict("list") == {"ID": [1, 2, 3], "DV": [2.5, 0, 0], "WT": [0.1, 0, 4]}


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ("IGNORE=(DV.EQ.1)", [2, 3]),
        ("IGNORE=(DV.EQN.1)", [3]),
        ("IGNORE(NOTE='bad', DV>=5)", [1]),
        ("IGNORE=(NOTE.NE.ok,\n ID.GT.2)", [1]),
        ("ACCEPT=(ID.LT.2,DV.GE.5)", [1, 3]),
        ("IGNORE 2", [1, 3]),
        ("IGNORE@", [1, 2, 3]),
        ("RECORDS=2", [1, 2]),
    ],
)
def test_records_are_left_out_by_text_or_by_number(tmp_path, options, kept):
    found = rows(tmp_path, "ID DV NOTE=SKIP", options, "1,1,ok\n2,1.0,bad\n3,5,ok\n")
    assert found["ID"].tolist() == kept


def test_dates_and_clock_times_become_hours_from_the_first_record(tmp_path):
    text = "1 31/12/99 22:30 0\n1 1/1/00 1:00 1\n2 28/2/2004 8:00 0\n2 1/3/2004 8:15 1\n"
    assert rows(tmp_path, "ID DAT1=DROP TIME DV", "", text)["TIME"].tolist() == [0, 2.5, 0, 48.25]


def test_an_id_that_comes_again_is_another_individual(tmp_path):
    table = "".join(f"{k},0,100,.,70\n{k},1,.,3,70\n" for k in (1, 2, 1))
    assert set(translated(tmp_path, table=table).data.subjects) == {"1", "2", "1 (2)"}


def test_a_cell_that_is_no_number_is_refused_by_its_line(tmp_path):
    with pytest.raises(mp.DataError, match=r"Line 2 .* DV = 'BLQ'"):
        translated(tmp_path, table="1,0,100,.,70\n1,1,.,BLQ,70\n")


def test_every_form_of_theta():
    text = (
        "$THET 2 (0,1) ; CL\n(-INF,.5,1D1) 3 FIX (4 FIXED)\n(0,,4) (1,2)x2 V=(0 5 1000000) (7,7,7)"
    )
    found = read_thetas(split_records(text))
    assert [(t.lower, t.value, t.upper) for t in found] == [
        *[(-INF, 2, INF), (0, 1, INF), (-INF, 0.5, 10), (-INF, 3, INF), (-INF, 4, INF)],
        *[(0, 2, 4), (1, 2, INF), (1, 2, INF), (0, 5, INF), (7, 7, 7)],
    ]
    assert [k for k, t in enumerate(found) if t.fixed] == [3, 4, 9]
    assert (found[1].label, found[8].label) == ("CL", "V")


@pytest.mark.parametrize(
    ("text", "matrices"),
    [
        (".1 (.2 SD) .3 FIX", [[[0.1]], [[0.04]], [[0.3]]]),
        ("BLOCK(2) .1 .02 .3", [[[0.1, 0.02], [0.02, 0.3]]]),
        ("BLOCK(2) STANDARD CORRELATION\n.2\n.5 .3", [[[0.04, 0.03], [0.03, 0.09]]]),
        ("BLOCK(2) CHOLESKY 1 2 3", [[[1, 2], [2, 13]]]),
        ("BLOCK(2) VALUES(.5,.01)", [[[0.5, 0.01], [0.01, 0.5]]]),
        ("BLOCK(1) .1\n$OMEGA BLOCK(1) SAME(2)\n$OMEGA BLOCK SAME", [[[0.1]]] * 4),
    ],
)
def test_every_form_of_omega(text, matrices):
    found = read_blocks(split_records(f"$OMEGA {text}"), "OMEGA")
    np.testing.assert_allclose([block.covariance for block in found], matrices)


def test_spelling_does_not_change_the_model(tmp_path):
    other = ONE_POOL.replace("$SUBROUTINES", "  $SUBS").replace(
        "$ESTIMATION METHOD=1", "$EST METH=COND"
    )
    other = other.replace(" * EXP(ETA(1))", " * &\n DEXP( ETA( 1 ) )").replace("EPS", "ERR")
    found = translated(tmp_path, "\ufeff" + other.lower().replace("\n", "\r\n"), one_pool_table())
    assert found.source.split("def rates")[1] == translated(tmp_path).source.split("def rates")[1]
    assert not found.data.warnings
