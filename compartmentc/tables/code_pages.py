"""Guess a legacy code page.

A table holds too few words for letter frequencies alone, so the code pages are first narrowed
to those that spell its words in the alphabet of one language.
"""

import re
from itertools import islice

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


def guess_code_page(data: bytes) -> str | None:
    words = (word.group() for word in re.finditer(rb"[A-Za-z\x80-\xff]+", data))
    accented = islice((word[:80] for word in words if not word.isascii()), 5000)
    sample = b" ".join(dict.fromkeys(accented))

    faults = {page: _faults(sample, page) for page in _ALPHABETS if _decodes(data, page)}
    fewest = min(faults.values())
    # Scripts that take two bytes a letter give long runs of them, which fit no alphabet here.
    foreign_bytes = sum(byte > 127 for byte in sample)
    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}", sample))) > foreign_bytes / 2
    if fewest > (foreign_bytes / 8 if in_runs else 3 + foreign_bytes / 2):
        return None

    best = [page for page, count in faults.items() if count == fewest]
    if len(best) > 1 and _ALPHABETS[best[0]] == (_CYRILLIC,):
        return _by_letter_frequency(sample, best)
    return best[0]


def _decodes(data: bytes, page: str) -> bool:
    try:
        data.decode(page)
    except UnicodeDecodeError:
        return False
    return True


def _faults(sample: bytes, page: str) -> float:
    text = sample.decode(page)
    letters = [c.lower() for c in text if not c.isascii() and c not in _PUNCTUATION]
    foreign = min(sum(c not in alphabet for c in letters) for alphabet in _ALPHABETS[page])
    # Windows and KOI8 swap the cases, so the wrong one of them reads as capitals.
    shouting = _ALPHABETS[page] == (_CYRILLIC,) and page != "cp1251" and text.isupper()
    return foreign + len(_ODD_SPELLING.findall(text)) + shouting / 2


def _by_letter_frequency(sample: bytes, pages: list[str]) -> str:
    from charset_normalizer import from_bytes

    def coherence(page: str) -> float:
        match = from_bytes(sample, cp_isolation=[page.replace("-", "_")]).best()
        return match.coherence if match else 0.0

    return max(pages, key=coherence)
