import datetime
import io

import openpyxl
import pytest

from megpode_ppl.data import DataError

CLEAN = "ID,TIME,AMT,DV\nZoë,0,1500,.\nZoë,0.5,.,-1.25\n007,0,20,.\n007,2,.,1234.5\n"
LINES = CLEAN.splitlines()


def with_first_column(name, cells):
    return "\n".join(f"{cell},{line}" for cell, line in zip([name, *cells], LINES, strict=True))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


CELLS = [
    ["ID", "TIME", "AMT", "DV"],
    ["Zoë", 0, 1500],
    ["Zoë", 0.5, None, -1.25],
    ["007", 0, 20, "."],
    ["007", 2, None, "1234.5"],
]
EUROPEAN = CLEAN.replace(",", ";").replace(".5", ",5").replace(".25", ",25")
SAVED = {
    "tabs": CLEAN.replace(",", "\t"),
    "aligned spaces": "\n".join("".join(f"{c:>9}" for c in line.split(",")) for line in LINES),
    "spaces after commas": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1500", "1.500").replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1500", '"1,500"').replace("1234.5", '"1,234.5"'),
    "minus sign and exponents": CLEAN.replace("-1.25", "\u22121.25").replace("1500", "1.5D+03"),
    "quotes": "\n".join(",".join(f'"{c}"' for c in line.split(",")) for line in LINES),
    "NA": CLEAN.replace(",.", ",NA"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "title": "Subject time course, 2024\nExported,today,,\n\n" + CLEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "comments": "# id, time, amount, value\n" + CLEAN.replace("007,0", "#8,1,.,3\n007,0"),
    "commented header": "# notes\n#" + CLEAN,
    "commented header with spaces": "# " + CLEAN.replace(",", " "),
    "header again": CLEAN.replace("007,0", LINES[0] + "\n007,0"),
    "units": CLEAN.replace("DV\n", "DV\n,h,mg,10^9/L\n"),
    "units as dashes": CLEAN.replace("DV\n", "DV\n,-,-,-\n"),
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "footer": CLEAN + "Total,2.5,1520,1233.25\nChecked by the lab,,,\nend\n",
    "C column": with_first_column("C", "....") + "\nC,9,0,.,oops",
    "R row numbers": with_first_column('""', "1234"),
    "R rownames": with_first_column("rownames", "1234"),
    "R row numbers with no header": with_first_column("", "1234")[1:].replace(",", " "),
    "workbook": workbook(study=CELLS),
    "workbook with notes": workbook(notes=[["Read me"]], study=[["A title"], [], *CELLS]),
} | {
    encoding: CLEAN.encode(encoding)
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
}


@pytest.mark.parametrize("form", SAVED)
def test_however_it_was_saved_the_values_are_the_same(read, form):
    data = read(SAVED[form])
    assert (data.subjects, data.outputs) == (("Zoë", "007"), ("DV",))
    assert data.observations.time.tolist() == [0.5, 2]
    assert data.observations.value.tolist() == [-1.25, 1234.5]
    assert data.doses.amount.tolist() == [1500, 20]


def test_a_remark_filled_down_over_the_units_is_not_one_of_them(read):
    data = read("id,time,y,remark / ,h,mg,checked / a,0,1.5,checked / a,2,3,checked")
    assert data.units == {"time": "h", "y": "mg"}
    assert data.observations.value.tolist() == [1.5, 3]


def test_units_come_from_a_row_or_the_name_of_time(read):
    assert read(SAVED["units"]).units == {"time": "h", "AMT": "mg", "DV": "10^9/L"}
    for name in ("Time (min)", "time_min", "TIME [min]"):
        assert read(f"id,{name},y / 1,0,1").units == {"time": "min"}


def test_a_comma_that_could_be_either_needs_the_option(read):
    rows = "id;time;y / a;0;1,250 / a;1;2,500"
    with pytest.raises(DataError, match=r"Row 2, column 'y'.*'1,250'.*decimal="):
        read(rows)
    assert read(rows, decimal=",").observations.value.tolist() == [1.25, 2.5]
    assert read(rows, decimal=".").observations.value.tolist() == [1250, 2500]


def test_a_thousands_separator_is_never_assumed_in_silence(read):
    assert "'1.500' was read as 1500" in read(SAVED["thousands points"]).warnings[0]


def test_options_for_what_cannot_be_detected(read):
    content = "id:time:y\nPaweł:0:1".encode("cp1250")
    assert read(content, separator=":", encoding="cp1250").subjects == ("Paweł",)


def test_one_of_several_sheets_must_be_chosen(read):
    content = workbook(first=CELLS, second=CELLS[:3])
    with pytest.raises(DataError, match=r"'first', 'second'.*sheet="):
        read(content)
    assert read(content, sheet="second").subjects == ("Zoë",)


def test_typed_cells_of_a_workbook(read):
    day = datetime.datetime(2024, 3, 1)
    rows = [
        ["id", "date", "time", "y"],
        [1, day, datetime.time(22), 1.234],
        [1, day.replace(day=2), datetime.time(1, 30), "=1+1"],
        [1, day.replace(day=2), datetime.time(2), 2.345],
    ]
    data = read(workbook(study=rows))
    assert data.observations.time.tolist() == [0, 4]
    assert data.observations.value.tolist() == [1.234, 2.345]
    assert "formulas" in data.warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (LINES[0], "no rows"),
        (CLEAN.replace("0.5", "0,5"), "Row 3 has 5 cells"),
        ("id time a b / 1 0 1 2 / 1 1 3 / 1 2 4 5", "Row 3 has 3 cells"),
        ('id,time,y,note / 1,0,1,"open / 1,1,2,x / 1,2,3,x', "Row 2 opens a quote"),
        (CLEAN.encode() + "Zoë,3,.,1".encode("cp1252"), "partly UTF-8.*encoding="),
        (b"\xd0\xcf\x11\xe0 old workbook", "xls"),
        (SAVED["workbook"][:500], "not a readable .xlsx"),
        (b"id,time,y\n1,0,\x001", "not a text table"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_a_broken_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    "rows",
    [
        "id;time;cells / 1;0;950 / 1;1;1.234 / 1;2;2.500",
        "id\ttime\tcells / 1\t0\t950 / 1\t1\t1.234 / 1\t2\t2.500",
    ],
)
def test_a_point_that_may_part_thousands_is_never_guessed(read, rows):
    with pytest.raises(DataError, match=r"'1.234' may hold.*decimal="):
        read(rows)
    assert read(rows, decimal=",").observations.value.tolist() == [950, 1234, 2500]
    assert read(rows, decimal=".").observations.value.tolist() == [950, 1.234, 2.5]


def test_three_decimals_beside_commas_are_decimals(read):
    assert read("id,time,y / 1,0,0 / 1,1,1.234").observations.value.tolist() == [0, 1.234]
