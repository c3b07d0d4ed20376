"""What a column's header says of its times."""

import re

PERIOD_WORDS = {
    "day": "day|dd|tag|jour|d[ií]a|giorno|dag|diena|день",
    "week": "week|wk|wochen?|kw|semaine|semana|settimana|nedēļas?|недел[яи]",
    "month": "month|mon|mm|monats?|mois|m[eê]se?|maand|mēnesis|месяца?",
    "quarter": "quarter|quartals?|trimestre|квартала?",
    "year": "year|yr|yyyy|jahr|ann[ée]e|a[nñ]n?o|jaar|gads|года?|рік",
}
DATE_WORDS = "date|datums?|fecha|дата"
# Words that leave the meaning as it is, as in epi_week_no or start_of_period.
FILLER_WORDS = (
    "iso|mmwr|epi|epidemiological|calendar|kalender|melde|report|reporting|"
    "number|num|no|nr|of|the|on|de|du|der|la"
)
EDGE_WORDS = {
    "start": "starts?|starting|begins?|beginning|beg|commencing|from|first|monday|"
    "beginn|anfang|von|d[ée]but|in[ií]cio|inizio|sākums|начал[оа]",
    "end": "ends?|ending|ended|to|until|last|ende|bis|fin|fim|fine|beigas|конец|конца",
}


def header_letters(header: str) -> str:
    """Week_Start, weekStart and "Week start (ISO)" are all weekstart."""
    return re.sub(r"\(.*\)|\[.*\]|[\W_]", "", header[:60].casefold())


def names_time(header: str) -> bool:
    return header.casefold() == "t" or header_letters(header) == "time"


def names_date(header: str) -> bool:
    return bool(re.fullmatch(DATE_WORDS, header_letters(header)))


def period_counted(header: str) -> str | None:
    """The period, if the header is no more than its name: "MMWR week", "days"."""
    filler = f"(?:{FILLER_WORDS})*"
    for period, words in PERIOD_WORDS.items():
        pattern = f"{filler}(?:{words})s?(?:ofyear|ofmonth|{filler})"
        if re.fullmatch(pattern, header_letters(header)):
            return period
    return None


def period_edge(header: str) -> tuple[str | None, str | None]:
    """Whether the times are the "start" or "end" of a period, and of which.

    week_start and end_date say so. symptom_start does not: it dates an event.
    """
    letters = header_letters(header)
    if letters in ("wc", "weekof", "we"):
        return "end" if letters == "we" else "start", "week"
    filler = f"(?:{FILLER_WORDS}|{DATE_WORDS}|day|period|interval|time|t)*"
    for edge, says in EDGE_WORDS.items():
        for period in ("week", "month", "quarter", "year"):
            name = f"(?:{PERIOD_WORDS[period]})"
            pattern = f".*{name}{filler}(?:{says})|{filler}(?:{says}){filler}{name}"
            if re.fullmatch(f"(?:{pattern})(?:sat|satur|sun|mon)?{filler}", letters):
                return edge, period
        if re.fullmatch(f"{filler}(?:{says}){filler}", letters):
            return edge, None
    return None, None
