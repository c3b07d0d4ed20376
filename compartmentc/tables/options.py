"""What a user can state about a file, where the file does not show it."""

from dataclasses import dataclass

from compartmentc.diagnostics import refuse

_CHOICES = {
    "decimal": (",", "."),
    "dates": ("dmy", "mdy", "ymd"),
    "weeks": ("iso", "mmwr"),
    "dated": ("start", "end"),
}

ENCODING_HINT = 'Set the option encoding, such as "cp1252", "cp1251" or "cp1257".'


def option_hint(option: str, choices: tuple[str, ...] = ()) -> str:
    *others, last = (f'"{choice}"' for choice in choices or _CHOICES[option])
    return f"Set the option {option} to {', '.join(others)}{' or ' if others else ''}{last}."


@dataclass(frozen=True)
class ReadOptions:
    """Whatever is left as None is detected."""

    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    weeks: str | None = None
    sheet: str | None = None
    dated: str | None = None

    def __post_init__(self) -> None:
        for option, choices in _CHOICES.items():
            value = getattr(self, option)
            if value is None:
                continue
            if str(value).lower() not in choices:
                message = f"the option {option} cannot be {value!r}"
                raise refuse("E401", message, hint=option_hint(option))
            object.__setattr__(self, option, value.lower())

        if self.encoding is not None:
            _check_encoding(self.encoding)

        if self.sheet is not None and not isinstance(self.sheet, str):
            message = f"the option sheet cannot be {self.sheet!r}"
            raise refuse("E401", message, hint="Give the sheet's name, in quotes.")


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise refuse("E401", f"there is no encoding {encoding!r}", hint=ENCODING_HINT) from None
