"""Read a file's bytes and decode them, guessing a legacy code page if they are not UTF-8."""

import codecs
import re
import stat
from contextlib import suppress
from itertools import islice
from pathlib import Path

from compartmentc.diagnostics import Diagnostic, Place, refuse, suggest
from compartmentc.tables.grid import ENCODING_HINT, TOO_LARGE_HINT

_CYRILLIC = "абвгдеёжзийклмнопрстуфхцчшщъыьэюяіїєґў"
_WESTERN = (
    "äöüß",
    "àâçéèêëîïôùûüœ",
    "áéíóúñüªº",
    "áàâãçéêíóôõúªº",
    "àèéìòù",
    "åäöæøé",
    "áðéíóúýþæö",
)

# The commoner code page comes first, and wins a tie.
_ALPHABETS = {
    "cp1252": _WESTERN,
    "cp1257": ("āčēģīķļņšūž", "ąčęėįšųūž", "äöõüšž"),
    "cp1250": ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áéíóöőúüű", "čćđšž", "ăâîşţ"),
    "cp1251": (_CYRILLIC,),
    "koi8-r": (_CYRILLIC,),
    "cp866": (_CYRILLIC,),
    "cp850": _WESTERN,
    "mac-roman": _WESTERN,
}
_PUNCTUATION = "\xa0–—‘’“”„«»…°€£§©®±×µ²³·•№‰†"

_ODD_SPELLING = re.compile(
    r"[a-zA-Z][а-яА-Я]|[а-яА-Я][a-zA-Z]"  # two scripts in one word
    r"|[a-zа-я][À-ÖØ-ÞА-ЯŠŽŹŻŚŤŒŸ]"  # a capital inside a word
    r"|[^\W\d][„“‰†…°€£§©®±•][^\W\d]"
    r"|[À-ÿ]{3}"
    # What Baltic and Central European letters become in a Western code page.
    r"|[âîû](?![bcglmnprt])|îg|ç(?![aouãõ])|ï(?<![aeiou]ï)|[àìòù][a-z]|\bð|[a-z]þ|[^u]ë\b|[a-z]³[a-z]"
)

MAX_FILE_BYTES = 100_000_000

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected Office file",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF document",
    b"{\\rtf": "a rich text document",
}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1a]")
_RESAVE_HINT = "Save a table as CSV or .xlsx, and a model as plain text."


def _guess_code_page(data: bytes) -> str | None:
    """The code page under which the words best fit the alphabet of one language.

    A table holds too few words for letter frequencies, so those only break a tie.
    """
    words = (word.group() for word in re.finditer(rb"[A-Za-z\x80-\xff]+", data))
    accented = islice((word[:80] for word in words if not word.isascii()), 5000)
    sample = b" ".join(dict.fromkeys(accented))

    errors = {}
    for page in _ALPHABETS:
        with suppress(UnicodeDecodeError):
            data.decode(page)
            errors[page] = _misspellings(sample, page)
    min_errors = min(errors.values())
    # Scripts that take two bytes a letter give long runs of them, which fit no alphabet here.
    foreign_bytes = sum(byte > 127 for byte in sample)
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample))) > foreign_bytes / 2
    if min_errors > (foreign_bytes / 8 if in_runs else 3 + foreign_bytes / 2):
        return None

    best = [page for page, count in errors.items() if count == min_errors]
    if len(best) > 1 and _ALPHABETS[best[0]] == (_CYRILLIC,):
        return _by_letter_frequency(sample, best)
    return best[0]


def _misspellings(sample: bytes, page: str) -> float:
    text = sample.decode(page)
    letters = [c.lower() for c in text if not c.isascii() and c not in _PUNCTUATION]
    foreign = min(sum(c not in alphabet for c in letters) for alphabet in _ALPHABETS[page])
    # Windows and KOI8 swap the cases, so the wrong one of them reads as capitals.
    is_all_capitals = _ALPHABETS[page] == (_CYRILLIC,) and page != "cp1251" and text.isupper()
    return foreign + len(_ODD_SPELLING.findall(text)) + is_all_capitals / 2


def _by_letter_frequency(sample: bytes, pages: list[str]) -> str:
    from charset_normalizer import from_bytes

    def coherence(page: str) -> float:
        match = from_bytes(sample, cp_isolation=[page.replace("-", "_")]).best()
        return match.coherence if match else 0.0

    return max(pages, key=coherence)


def read_text(path: Path) -> str:
    """The text of a file, with every line ending as a line feed."""
    return decode(read_bytes(Path(path)), str(path), None)[0]


def read_bytes(path: Path) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise refuse("E402", f"'{path}' is a folder, not a file", hint="Name a file in it.")
        if status.st_size <= MAX_FILE_BYTES:
            with path.open("rb") as file:
                # A pipe has no size, so the read has a limit too.
                data = file.read(MAX_FILE_BYTES + 1)
            if len(data) <= MAX_FILE_BYTES:
                return data
    except FileNotFoundError:
        raise refuse("E402", f"there is no file '{path}'", hint=_similar_file(path)) from None
    except OSError as error:
        raise refuse("E402", f"cannot read '{path}': {error.strerror}") from None

    message = f"'{path}' is larger than the limit of {MAX_FILE_BYTES // 10**6} MB"
    raise refuse("E403", message, hint=TOO_LARGE_HINT)


def decode(data: bytes, name: str, encoding: str | None) -> tuple[str, list[Diagnostic]]:
    """The text, and a note if its code page had to be guessed."""
    for signature, kind in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise refuse("E404", f"'{name}' is {kind}, not text", hint=_RESAVE_HINT)

    marked = next((x for mark, x in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    stated = marked or encoding or _unmarked_utf16(data)
    guessed = None
    try:
        text = data.decode(stated or "utf-8")
    except UnicodeDecodeError as error:
        if not stated:
            _check_is_text(data.decode("latin-1"), name)
            guessed = None if _is_damaged_utf8(data) else _guess_code_page(data)
        if not guessed:
            line = data.count(b"\n", 0, error.start) + 1
            message = f"the byte 0x{data[error.start]:02X} is not {stated or 'UTF-8'} text"
            raise refuse("E405", message, Place(name, line), ENCODING_HINT) from None
        text = data.decode(guessed)

    # DOS programs end a file with Ctrl-Z, and Python's csv on Windows can double the return.
    text = re.sub(r"\r\r\n|\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    _check_is_text(text, name)
    return text, [_guess_note(text, name, guessed)] if guessed else []


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and separators leave a zero in every other byte."""
    start = data[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) / 16 or min(even, odd) > max(even, odd) / 10:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _is_damaged_utf8(data: bytes) -> bool:
    """A code page would turn the valid letters of such a file into nonsense."""
    text = data.decode("utf-8", "replace")
    broken = text.count("\ufffd")
    valid = len(text) - len(text.encode("ascii", "ignore")) - broken
    return valid >= broken


def _check_is_text(text: str, name: str) -> None:
    if _CONTROL_CHARACTER.search(text):
        raise refuse("E404", f"'{name}' holds binary data, not text", hint=_RESAVE_HINT)


def _guess_note(text: str, name: str, code_page: str) -> Diagnostic:
    number, line = next((n, x) for n, x in enumerate(text.split("\n"), 1) if not x.isascii())
    message = f"the file is not UTF-8 and was read as {code_page}"
    hint = f"Are the letters on this line wrong? {ENCODING_HINT}"
    return Diagnostic("N401", message, Place(name, number, text=line), hint)


def _similar_file(path: Path) -> str:
    try:
        neighbours = [other.name for other in path.parent.iterdir()]
    except OSError:
        return f"There is no folder '{path.parent}'."
    return suggest(path.name, neighbours)
