"""Letters of other alphabets that cannot be told from Latin ones on the screen."""

import unicodedata

_LATIN = str.maketrans(
    "АВЕКМНОРСТХУЅІЈаеорсухѕіј" + "ΑΒΕΖΗΙΚΜΝΟΡΤΥΧο",
    "ABEKMHOPCTXYSIJaeopcyxsij" + "ABEZHIKMNOPTYXo",
)
_GREEK_MU = str.maketrans("\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}")


def latin_form(name: str) -> str:
    """The same for any two names that look the same."""
    return name.translate(_LATIN).translate(_GREEK_MU)


def disguised_letter(*names: str) -> str:
    """A sentence that names the first letter in which these names only look Latin."""
    letter = next(letter for name in names for letter in name if latin_form(letter) != letter)
    return f"The '{letter}' is a {unicodedata.name(letter).title()}."
