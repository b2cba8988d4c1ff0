import csv
import io
from datetime import time, timedelta

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nasion_edge.recordings import tables
from nasion_edge.recordings.tables import read_table
from nasion_protos.base.errors import InputError
from tests.support.labelled_files import write


def contents(table):
    return [(row.get("name"), table.number(row, "start_s")) for row in table.rows]


@pytest.mark.parametrize(
    "content",
    [
        "name,start_s\na,1.5\nb,20\n",
        "Name;Start (s)\na;1,5\nb;20\n",
        "NAME\tSTART_S\na\t1,5\nb\t20",
        'name,start_s\n"a","1,5"\nb, 20 \n',
        "sep=;\nname;start_s\na;1.5\nb;20\n",
        "Ward 3;;\n;;\nname;start_s;\na;1,5;\n;;\n\nb;20;\n;;\n",
        "Seizures, ward 3\nname;start_s\na;1,5\nb;20\n",
        ",name,start_s\n0,a,1.5\n1,b,20\n",
        "# exported today\nname|start_s\na|1.5\nname|start_s\nb|20\n",
        'name,start_s,notes\na,1.5,"two\nlines"\nb,20\n',
    ],
)
def test_a_table_is_the_same_however_it_is_laid_out(tmp_path, content):
    assert contents(read_table(write(tmp_path / "t.csv", content))) == [("a", 1.5), ("b", 20)]


def test_known_headings_find_the_header_below_a_title_of_several_cells(tmp_path):
    path = write(tmp_path / "t.csv", "Ward 3, March, 2024\nby,Anna\nname;start_s\na;1,5\n")
    assert contents(read_table(path, recognise={"name", "start_s"}.__contains__)) == [("a", 1.5)]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.234,5"], 1234.5),
        (["1,234.5"], 1234.5),
        (["1 234,5"], 1234.5),
        (["1\xa0234"], 1234),
        (["1'234.5"], 1234.5),
        (["1.234.567"], 1234567),
        (["0,125"], 0.125),
        (["−2,5E+01"], -25),
        (["1,234", "7,5"], 1.234),
        (["1.234", "7.5"], 1.234),
    ],
)
def test_a_number_is_read_where_its_marks_leave_no_doubt(tmp_path, cells, expected):
    text = "name;start_s\n" + "".join(f"a;{cell}\n" for cell in cells)
    assert contents(read_table(write(tmp_path / "t.csv", text)))[0][1] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name;start_s\na;1.234\n", "line 2.*ambiguous.*1.2340 or 1234"),
        ("name;start_s\na;1.234\nb;7,5\n", "line 2.*ambiguous"),
        ('name,start_s\na,"1,234"\n', "line 2.*ambiguous"),
        ("name,start_s\n\na,1,5\n", "line 3: 3 cells under 2 headings"),
        ("name,start_s\na,soon\n", 'line 2: start_s "soon" is not a number'),
        ("name,start_s\na,1e999\n", "not a number"),
        ('start_s,name\n1,"a\n2,b\n3,c\n', "line 2: a quote"),
        ("name,Name,start_s\na,b,1\n", 'two columns are "name"'),
        ("\n,,\n", "empty"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        contents(read_table(write(tmp_path / "t.csv", content)))


def test_a_table_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_ROWS", 3)
    with pytest.raises(InputError, match="limit"):
        read_table(write(tmp_path / "t.csv", "a,b\n" + "1,2\n" * 4))


def test_a_workbook_gives_its_numbers_and_times_as_text(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Ward 3"], [], ["Name", "Start (s)", "at", "for"]]:
        book.active.append(row)
    book.active.append(["a", 1.234, time(23, 59, 30), timedelta(hours=25, seconds=5)])
    book.create_sheet("empty")
    book.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx")
    assert contents(table) == [("a", 1.234)]
    assert (table.rows[0].get("at"), table.rows[0].get("for")) == ("23:59:30", "25:00:05.000")

    book["empty"].append(["name", "start_s"])
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="Sheet, empty could each be the table"):
        read_table(tmp_path / "t.xlsx")


@pytest.mark.parametrize(("name", "message"), [("t.xlsx", "not a workbook"), ("t.ods", "Save it")])
def test_a_workbook_that_cannot_be_read_says_what_to_do(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        read_table(write(tmp_path / name, "name,start_s\n"))


@given(
    rows=st.lists(
        st.tuples(st.from_regex(r"x[a-zé,;|\" ]{0,8}y", fullmatch=True), st.integers(0, 10**7)),
        min_size=1,
    ),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le"]),
)
def test_any_table_that_a_spreadsheet_writes_reads_back(
    tmp_path_factory, rows, delimiter, mark, encoding
):
    text = io.StringIO()
    typed = [(name, f"{cents / 100:.2f}".replace(".", mark)) for name, cents in rows]
    csv.writer(text, delimiter=delimiter).writerows([("name", "start_s"), *typed])
    path = write(tmp_path_factory.getbasetemp() / "any.csv", text.getvalue().encode(encoding))
    assert contents(read_table(path)) == [(name, cents / 100) for name, cents in rows]
