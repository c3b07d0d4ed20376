"""The ways people write a day, a week or a month. Nothing here decides between readings."""

import re
import unicodedata
from typing import NamedTuple

# English, German, French, Spanish, Portuguese, Italian, Dutch, Latvian and Russian.
_MONTH_NAMES = (
    "january januar janvier enero janeiro gennaio januari janvāris январь января",
    "february februar février febrero fevereiro febbraio februari februāris февраль февраля",
    "march märz mrz mars marzo março maart mrt marts март марта",
    "april avril abril aprile aprīlis апрель апреля",
    "may mai mayo maio maggio mei maijs май мая",
    "june juni juin junio junho giugno jūnijs июнь июня",
    "july juli juillet julio julho luglio jūlijs июль июля",
    "august août agosto augustus augusts август августа",
    "september septembre septiembre setembro settembre septembris сентябрь сентября",
    "october oktober octobre octubre outubro ottobre oktobris октябрь октября",
    "november novembre noviembre novembro novembris ноябрь ноября",
    "december dezember décembre diciembre dezembro dicembre decembris декабрь декабря",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}

_YEAR = r"(?P<year>[12]\d{3})"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_NAME = r"(?P<name>[^\W\d_]{3,})"
_GAP = r"(?: de |[-/., ]{0,2})"
_WEEK = r"(?:w|wk|week|kw|cw|ew|s|se)"

# Tried in this order. "pair" and "triple" leave the meaning of their numbers open.
_FORMS = [
    (form, re.compile(pattern))
    for form, pattern in [
        ("day", rf"{_YEAR}([-/. ])(?P<month>\d\d?)\2(?P<day>\d\d?)\.?"),
        ("triple", r"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<c>\d{4}|\d\d)\.?"),
        ("pair", rf"{_YEAR}[-/_ ](?P<number>\d\d?)"),
        ("pair", rf"(?P<number>\d\d?)[-/.]{_YEAR}"),
        ("week", rf"{_YEAR}[-/_ ]?{_WEEK}[- ]?(?P<number>\d\d?)"),
        ("week", rf"{_WEEK} ?(?P<number>\d\d?)[-/, ]{{1,2}}{_YEAR}"),
        ("weekday", rf"{_YEAR}-?w(?P<number>\d\d)-?(?P<day>[1-7])"),
        ("span", r"(?P<first>\d{4}-\d\d-\d\d)/(?P<last>\d{4}-\d\d-\d\d)"),
        ("month", rf"{_YEAR}[- ]?m(?P<month>\d\d?)"),
        ("month", rf"{_NAME}{_GAP}{_YEAR}"),
        ("month", rf"{_YEAR}{_GAP}{_NAME}"),
        ("short month", rf"{_NAME}[-/ ](?P<year>\d\d)"),
        ("day", rf"{_DAY}{_GAP}{_NAME}{_GAP}(?P<year>\d{{4}}|\d\d)(?: г\.?)?"),
        ("day", rf"{_NAME}{_GAP}{_DAY}[-/., ]{{1,2}}(?P<year>\d{{4}}|\d\d)"),
        ("day", rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}"),
    ]
]
_WEEKDAY = re.compile(r"^(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?\b\.?,? ")
_CLOCK = re.compile(
    r"(?:t|,? )(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?([ap]m)?"
    r"(?:z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$"
)
_LONGEST = 60


class Spelling(NamedTuple):
    form: str
    parts: dict[str, str]
    fraction: float  # of a day


def spelling_of(text: str) -> Spelling | None:
    if not 5 <= len(text) <= _LONGEST:
        return None
    text = " ".join(unicodedata.normalize("NFKC", text).lower().replace("–", "-").split())
    text = _WEEKDAY.sub("", text)

    fraction = 0.0
    if ":" in text and (clock := _CLOCK.search(text)):
        hour, minute, second, half = clock.groups()
        if int(hour) > (12 if half else 23):
            return None
        hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        seconds = float(second.replace(",", ".")) if second else 0.0
        fraction = (3600 * hours + 60 * int(minute) + seconds) / 86400
        text = text[: clock.start()]

    for form, pattern in _FORMS:
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            if "name" in parts:
                if parts["name"] not in MONTHS:
                    continue
                parts["month"] = str(MONTHS[parts["name"]])
            return Spelling(form, parts, fraction)
    return None
