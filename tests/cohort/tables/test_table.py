import io
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st

from gadray.cohort.tables.participants import read_participants
from gadray.cohort.tables.table import MAX_TABLE_BYTES, read_table
from gadray.errors import InputError
from gadray.job.schema import Data, Job
from tests.cohort.folders import CLASSES, SCORE, find, lay_out, noted, targets

CLEAN = "participant_id,group,hama\n01,GAD,12.5\n02,HC,3\n03,GAD,20\n04,HC,0\n"
TSV = CLEAN.replace(",", "\t")
FILES = ["01.edf", "02.edf", "03.edf", "04.edf"]
ROWS = [
    ["participant_id", "group", "hama"],
    ["01", "GAD", 12.5],
    ["02", "HC", 3],
    ["03", "GAD", 20],
    ["04", "HC", 0],
]


def workbook(rows, change=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if change:
        change(book)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def old_workbook(rows, change=None):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Sheet1", cell_overwrite_ok=True)
    for number, row in enumerate(rows):
        for column, value in enumerate(row):
            sheet.write(number, column, value)
    if change:
        change(sheet)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def cells(content, **data):
    content = content.encode() if isinstance(content, str) else content
    return [row.cells for row in read_table(content, "table", Data(path=".", **data)).rows]


FORMS = {
    "csv": CLEAN,
    "tsv": TSV,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": TSV.encode("utf-16"),
    "utf16 without a mark": TSV.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal comma": CLEAN.replace("12.5", '"12,5"'),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Anxiety study; 2024, final\n,,\n" + CLEAN,
    "title with a quotation mark": '"Anxiety study, 2024\n' + CLEAN,
    "wrapped heading": "".join(f"x,{line}\n" for line in CLEAN.splitlines()).replace("x,", '"Row\nno.",', 1),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "spaces": CLEAN.replace(",", " , ").replace("\n", "\xa0\u200b\n"),
    "quoted with spaces": CLEAN.replace("GAD", ' "GAD" '),
    "case": CLEAN.replace("participant_id,group,hama", "Participant ID,GROUP,Hama").replace("03,GAD", "03,gad"),
    "repeated header": CLEAN.replace("03,", "participant_id,group,hama\n03,"),
    "remark over two lines": CLEAN.replace("hama", "hama,remark").replace(",3\n", ',3,"a, b, c, d\ne"\n'),
    "ditto marks": TSV.replace("hama", "hama\tremark").replace("\t3\n", '\t3\t"\n').replace("20", '20\t"'),
    "full-width digits": CLEAN.replace("20", "\uff12\uff10"),
    "xls": old_workbook(ROWS),
    "xls with a title": old_workbook([["Study"], [], *ROWS]),
    "xlsx": workbook(ROWS),
    "xlsx with a title": workbook([["Study"], [], *([None, *row] for row in ROWS)]),
    "xlsx behind a cover sheet": workbook(ROWS, lambda book: book.create_sheet("Cover", 0).append(["Study"])),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_same_labels(tmp_path, form):
    lay_out(tmp_path, FORMS[form], FILES)
    assert targets(find(tmp_path, CLASSES)) == {"01": "GAD", "02": "HC", "03": "GAD", "04": "HC"}
    assert targets(find(tmp_path, SCORE)) == {"01": 12.5, "02": 3, "03": 20, "04": 0}


@pytest.mark.parametrize(
    ("words", "encoding", "called"),
    [
        (["Müller", "Contrôle"], "cp1252", "Windows-1252"),
        (["Depressão", "atenção"], "cp1252", "Windows-1252"),
        (["Größe", "gesund"], "cp1252", "Windows-1252"),
        (["焦虑", "健康对照"], "gbk", "GBK"),
        (["男", "女"], "gbk", "GBK"),
        (["焦虑组A", "HC"], "gbk", "GBK"),
    ],
)
def test_code_pages_are_told_apart_and_named(tmp_path, words, encoding, called):
    lay_out(tmp_path, f"participant_id,group\n01,{words[0]}\n02,{words[1]}\n".encode(encoding), FILES[:2])
    cohort = find(tmp_path, CLASSES)
    assert list(targets(cohort).values()) == words
    assert noted(cohort, called)


@pytest.mark.parametrize(
    ("word", "encoding"),
    [("тревога", "cp1251"), ("контроль", "cp1251"), ("不安障害", "shift_jis"), ("A型", "gbk")],
)
def test_a_doubtful_code_page_must_be_named(word, encoding):
    content = f"participant_id,group\n01,{word}\n".encode(encoding)
    with pytest.raises(InputError, match=r"line 2.*data\.encoding"):
        cells(content)
    assert cells(content, encoding=encoding) == [("01", word)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("subject,group\n1,a\n", r"data\.id_column.*subject, group"),
        (",code,name\n0,1,Jane Doe\n", r"Choose from: code, name\.$"),
        ("participant_id group\n1 a\n", "separated by tabs"),
        (CLEAN.replace("12.5", "12,5"), "row 2: has 4 cells"),
        ("participant_id,hama,remark\n1,12,5,\n2,3,\n", "row 2: has 4 cells"),
        (CLEAN.replace("02,HC", '02,"HC'), "row 3: a quotation mark"),
        ('participant_id,group,remark\n1,a,"\n2,b,\n3,c,"\n', "row 2: a quotation mark"),
        ("participant_id,a\n1,é\n".encode() + "2,é\n".encode("cp1252"), "line 3"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), r"old \.xls"),
        (workbook(ROWS)[:900], "damaged"),
        (b"%PDF-1.4\n\x00\x01\x02", "not a text table"),
        ("participant_id,x\n1" + ",x" * 5_000, "over 5,000 columns"),
        ("participant_id\n" + "1\n" * 200_001, "over 200,000 rows"),
    ],
    ids=lambda value: "" if len(value) > 40 else None,
)
def test_a_table_that_cannot_be_read_says_why(content, message):
    with pytest.raises(InputError, match=message):
        cells(content)


def test_an_unknown_encoding_is_refused():
    with pytest.raises(InputError, match="no text encoding"):
        cells(CLEAN, encoding="hex")


def test_oversized_tables_are_refused_before_they_are_parsed():
    with pytest.raises(InputError, match="too large"):
        cells(bytes(MAX_TABLE_BYTES + 1))
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("xl/sharedStrings.xml", "")
        archive.getinfo("xl/sharedStrings.xml").file_size = 10**9
    with pytest.raises(InputError, match="unpacks to over"):
        cells(content.getvalue())


def test_a_workbook_is_read_as_excel_shows_it():
    def change(book):
        book.active["A2"].number_format = "000"
        book.active.merge_cells("B2:B3")

    content = workbook([ROWS[0], [7, "GAD", 0.1 + 0.2], [8.0, None, True]], change)
    assert cells(content) == [("007", "GAD", "0.3"), ("8", "GAD", "TRUE")]


def test_an_old_workbook_is_read_as_excel_shows_it():
    def change(sheet):
        sheet.write(1, 0, 7, xlwt.easyxf(num_format_str="000"))
        sheet.write_merge(1, 3, 1, 1, "GAD")
        sheet.row(3).set_cell_error(2, 0)

    content = old_workbook([ROWS[0], [7, "", 0.1 + 0.2], [8.0, "", True], [9]], change)
    assert cells(content) == [("007", "GAD", "0.3"), ("8", "GAD", "TRUE"), ("9", "GAD", "#NULL!")]


@pytest.fixture(params=[False, True], ids=["sav", "zsav"])
def spss_folder(tmp_path, request):
    lay_out(tmp_path, "", FILES, "participants.sav")
    pyreadstat.write_sav(
        pd.DataFrame(
            {"participant_id": [1, 2, 3, 4], "group": [2, 1, 2, 9], "hama": [12.5, 999, 20, 0], "cgi": [1, 2, 3, 1]}
        ),
        tmp_path / "participants.sav",
        compress=request.param,
        missing_ranges={"hama": [999], "group": [9]},
        variable_value_labels={
            "group": {1: "Contrôle", 2: "GAD", 9: "unknown"},
            "hama": {0: "none", 999: "refused"},
            "cgi": {1: "normal", 2: "mild", 3: "severe"},
        },
    )
    return tmp_path


def test_spss_gives_labels_for_classes_numbers_for_scores_and_no_declared_missing_value(spss_folder):
    assert targets(find(spss_folder, CLASSES)) == {"1": "GAD", "2": "Contrôle", "3": "GAD"}
    assert targets(find(spss_folder, SCORE)) == {"1": 12.5, "3": 20, "4": 0}
    assert targets(find(spss_folder, SCORE | {"column": "cgi"})) == {"1": 1, "2": 2, "3": 3, "4": 1}


def test_a_job_may_name_an_spss_value_or_its_label(spss_folder):
    for value in (2, "gad"):
        assert list(targets(find(spss_folder, CLASSES, where={"group": value}))) == ["1", "3"]
    assert find(spss_folder, CLASSES | {"positive": 1}).classes == ("GAD", "Contrôle")
    assert list(targets(find(spss_folder, CLASSES | {"column": "cgi"}, missing=[3]))) == ["1", "2", "4"]


def test_a_cut_spss_file_is_called_damaged(spss_folder):
    content = (spss_folder / "participants.sav").read_bytes()
    with pytest.raises(InputError, match="damaged SPSS"):
        cells(content[:-20])


def test_an_spss_file_that_crashes_the_library_is_called_damaged(tmp_path):
    frame = pd.DataFrame({"participant_id": ["a", "b"], "g": [1, 2]})
    pyreadstat.write_sav(frame, tmp_path / "table.sav", variable_value_labels={"g": {1: "x", 2: "y"}})
    content = bytearray((tmp_path / "table.sav").read_bytes())
    content[213], content[448] = 161, 255
    with pytest.raises(InputError, match="damaged SPSS"):
        cells(bytes(content))


def test_other_sheets_of_participants_are_named(tmp_path):
    lay_out(tmp_path, workbook(ROWS, lambda book: book.create_sheet("Visit 2").append(ROWS[0])), FILES)
    assert noted(find(tmp_path), "and not 'Visit 2'")


def test_two_columns_of_one_name_matter_only_when_used(tmp_path):
    lay_out(tmp_path, ["participant_id|group|hama|hama", "01|HC|3|9"], FILES[:1])
    assert targets(find(tmp_path, CLASSES)) == {"01": "HC"}
    with pytest.raises(InputError, match="columns 3 and 4 are both called 'hama'"):
        find(tmp_path, SCORE)


@pytest.mark.parametrize(
    "name", ["participants.csv", "Participants.XLSX", "participants.xls", "participants.sav", "participants.txt"]
)
def test_the_default_table_may_have_another_extension(tmp_path, name):
    assert len(find(lay_out(tmp_path, CLEAN, FILES, name)).usable) == 4


def test_a_table_is_never_chosen_among_several_or_in_place_of_the_named_one(tmp_path):
    lay_out(tmp_path, CLEAN, [*FILES, "participants.xlsx"], "participants.csv")
    with pytest.raises(InputError, match=r"several tables.*data\.table"):
        find(tmp_path)
    with pytest.raises(InputError, match=r"no table scores\.csv.*participants\.csv"):
        find(tmp_path, table="scores.csv")


@given(
    st.sampled_from([form if isinstance(form, bytes) else form.encode() for form in FORMS.values()]),
    st.lists(st.tuples(st.floats(0, 1), st.binary(max_size=3) | st.sampled_from([b'"', b",", b"\n"])), max_size=4),
    st.sampled_from([CLASSES, SCORE]),
)
def test_a_damaged_table_gives_rows_or_a_message(content, damage, target):
    for share, replacement in damage:
        position = int(share * len(content))
        content = content[:position] + replacement + content[position + 1 :]
    job = Job(data={"path": "."}, target=target)
    try:
        participants = read_participants(read_table(content, "table", job.data), job)
    except InputError as error:
        assert str(error).startswith("table")
    else:
        assert all(one.subject and (one.target is None) == bool(one.reason) for one in participants.rows)


@pytest.mark.realdata
@pytest.mark.parametrize(("study", "column"), [("ds003478", "HamD"), ("ds003478", "BDI"), ("ds004504", "MMSE")])
def test_real_tables_agree_with_pandas(real_data, study, column):
    path = real_data / "formats" / "participants" / study / "participants.tsv"
    job = Job(data={"path": "."}, target={"column": column, "task": "regression"})
    rows = read_participants(read_table(path.read_bytes(), path.name, job.data), job).rows
    expected = pd.read_csv(path, sep="\t", index_col=0)[column].dropna().to_dict()
    assert {one.subject: one.target for one in rows if one.reason is None} == expected
