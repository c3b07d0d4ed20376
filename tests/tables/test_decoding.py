import gzip

import pytest

from compartmentc.tables import ReadOptions, read_table
from compartmentc.tables.decoding import read_text


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
def test_unicode_and_line_ends(tmp_path, encoding, newline):
    path = tmp_path / "model.cm"
    path.write_bytes(f"S -> I : β*S{newline}# Москва{newline}".encode(encoding))
    assert read_text(path) == "S -> I : β*S\n# Москва\n"


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Zürich", "Genève"]),
        ("cp1252", ["Île-de-France", "Rhône", "Côte d’Azur"]),
        ("cp1252", ["Andalucía", "Cataluña", "León"]),
        ("cp1252", ["São Paulo", "Ceará"]),
        ("cp1252", ["Tromsø", "Ålesund"]),
        ("cp1252", ["âge", "décès"]),
        ("cp1251", ["Москва", "Тверь"]),
        ("cp1251", ["дети", "взрослые", "пожилые"]),
        ("cp1251", ["Київ", "Львів"]),
        ("cp1251", ["РОССИЯ", "МОСКВА"]),
        ("koi8-r", ["Москва", "Тверь"]),
        ("cp866", ["Москва", "Тверь"]),
        ("cp1257", ["Rīga", "Liepāja", "Jūrmala"]),
        ("cp1257", ["Rīga", "Ogre"]),
        ("cp1257", ["Šiauliai", "Panevėžys", "Klaipėda"]),
        ("cp1250", ["Łódź", "Gdańsk"]),
        ("cp850", ["Zürich", "Köln"]),
        ("mac-roman", ["Zürich", "Genève"]),
    ],
)
def test_code_pages_are_guessed_with_a_note(read, encoding, names):
    table = read(("name;n\n" + "".join(f"{name};1\n" for name in names)).encode(encoding))
    assert table.labels("name") == names
    assert [note.code for note in table.notes] == ["N401"]


def test_a_stated_encoding_is_obeyed(read, refusal):
    data = "name,n\nCēsis,1\n".encode("cp1257")
    table = read(data, encoding="cp1257")
    assert (table.labels("name"), table.notes) == (["Cēsis"], ())
    error = refusal(read, data, encoding="utf-8")
    assert (error.code, error.place.line) == ("E405", 2)


def test_a_script_that_is_not_detected_needs_the_option(read, refusal):
    data = "name,n\n北京市,1\n上海市,2\n湖北省,3\n".encode("gbk")
    assert refusal(read, data).code == "E405"
    assert read(data, encoding="gbk").labels("name")[0] == "北京市"


def test_damaged_utf8_is_not_taken_for_a_code_page(read, refusal):
    error = refusal(read, "name,n\nZürich,1\nKöln,2\n".encode() + b"Gen\xe8ve,3\n")
    assert (error.code, error.place.line) == ("E405", 4)


@pytest.mark.parametrize(
    "data",
    [
        bytes(range(256)),
        bytes(100),
        gzip.compress(b"a,b\n1,2\n", mtime=0),
        b"%PDF-1.7",
        b"PK\x03\x04 cut short",
        b"\xd0\xcf\x11\xe0",
        b"<!DOCTYPE html>\n<p>Not found</p>",
    ],
)
def test_other_kinds_of_file(read, refusal, data):
    assert refusal(read, data).code == "E404"


def test_paths_that_are_not_files(tmp_path, refusal):
    (tmp_path / "cases.csv").touch()
    assert "folder" in refusal(read_table, tmp_path).message
    assert refusal(read_table, tmp_path / "case.csv").hint == "Did you mean 'cases.csv'?"
    assert refusal(read_table, [1, 2]).code == "E402"


def test_a_huge_file_is_refused(tmp_path, refusal):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(100_000_001)
    assert refusal(read_table, tmp_path / "huge.csv").code == "E403"


@pytest.mark.parametrize(
    "option",
    [{"decimal": ";"}, {"dates": "dym"}, {"weeks": 1}, {"encoding": "hex"}, {"sheet": 1}],
)
def test_options_are_checked(refusal, option):
    assert refusal(ReadOptions, **option).code == "E401"
