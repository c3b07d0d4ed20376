"""Look a code up in the pages of `codes/`, which are also the manual's list of errors."""

import re
from importlib import resources

from compartmentc.diagnostics.messages import refuse

_ENTRY = re.compile(r"^### (([EWN]\d{3}).*?)(?=^##|\Z)", re.MULTILINE | re.DOTALL)


def explanations() -> dict[str, str]:
    pages = resources.files("compartmentc.diagnostics").joinpath("codes").iterdir()
    texts = (page.read_text("utf-8") for page in pages if page.name.endswith(".md"))
    return {code: entry.strip() for text in texts for entry, code in _ENTRY.findall(text)}


def explain(code: str) -> str:
    """What an error, warning or note means, and what to do about it."""
    text = explanations().get(str(code).strip().upper())
    if text is None:
        hint = "A code is a letter and three digits, such as E201."
        raise refuse("E506", f"there is no code '{code}'", hint=hint)
    return text
