"""MkDocs hooks: the site serves what lives elsewhere in the repository, so nothing is copied."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
CODES = ROOT / "compartmentc" / "diagnostics" / "codes"

# Files outside docs/ that pages link to, and their names on the site.
OUTSIDE = {"models/README.md": "credits.md", "examples/tour.ipynb": "tour.ipynb"}

# The tests save a table under the name after ```csv, which Python-Markdown cannot parse.
NAMED_TABLE = re.compile(r"^```csv +(\S+)$", re.MULTILINE)


def on_files(files: Files, config: Any) -> Files:
    for source, name in OUTSIDE.items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / source)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri == "errors.md":
        markdown = markdown.partition("<!--")[0] + error_codes()
    for source, name in OUTSIDE.items():
        markdown = markdown.replace(f"](../{source})", f"]({name})")
    return NAMED_TABLE.sub(r"`\1`:\n\n```csv", markdown)


def error_codes() -> str:
    """The topics in the order of their numbers, each code with an anchor such as #E231."""
    topics = [path.read_text("utf-8") for path in CODES.glob("*.md")]
    topics.sort(key=lambda text: min(re.findall(r"(?m)^### [EWN](\d{3})", text)))
    return re.sub(r"(?m)^### ([EWN]\d{3}).*", r"\g<0> {#\1}", "\n\n".join(topics))
