"""Look a code up in `codes.md`, the page that is also the manual's list of errors."""

import re
from importlib import resources

from compartmentc.diagnostics.messages import refuse


def explanations() -> dict[str, str]:
    page = resources.files("compartmentc.diagnostics").joinpath("codes.md").read_text("utf-8")
    entries = re.findall(r"^### (([EWN]\d{3}).*?)(?=^##|\Z)", page, re.MULTILINE | re.DOTALL)
    return {code: text.strip() for text, code in entries}


def explain(code: str) -> str:
    """What an error or warning code means, and what to do about it."""
    text = explanations().get(code.strip().upper())
    if text is None:
        hint = "A code is a letter and three digits, such as E201."
        raise refuse("E506", f"there is no code '{code}'", hint=hint)
    return text
