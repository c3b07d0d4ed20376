"""Read a report as its readers do: parsed, in a browser, and through pdflatex."""

import html
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

CHROMIUM = shutil.which("chromium-browser") or "chromium"
_OFFLINE = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


class Page(HTMLParser):
    """`sections` has the text under each heading, and "" what comes before the first."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.listings = [], [], []
        self.sections, self._title, self._inside = {"": ""}, "", None
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes
        self._inside = tag
        if tag in ("td", "p", "div"):
            self.sections[self._title] += " "

    def handle_endtag(self, tag):
        self._inside = None

    def handle_data(self, data):
        if self._inside == "h2":
            self._title, self.sections[data] = data, ""
        elif self._inside != "style":
            self.sections[self._title] += data.replace("\N{NO-BREAK SPACE}", " ")
        if self._inside == "pre":
            self.listings.append(data.removeprefix("\n"))


def chromium(path, *options):
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    profile = f"--user-data-dir={path.parent / 'profile'}"
    command = [CHROMIUM, *_OFFLINE.split(), *as_root, profile, *options, path.as_uri()]
    done = subprocess.run(command, capture_output=True, timeout=120, check=True)
    return done.stdout.decode()


def measured(path, expression):
    """A script's answer from a copy as wide as a printed page, and with no bar on scripts."""
    text = re.sub(r"<meta http-equiv[^>]*>", "", path.read_text("utf-8"))
    text = text.replace("@media print", "@media all").replace(
        "<body>", '<body style="width:174mm">'
    )
    script = f"onload = () => document.body.dataset.answer = JSON.stringify({expression})"
    copy = path.with_name("measured.html")
    copy.write_text(f"{text}<script>{script}</script>", "utf-8")
    answer = re.search(r'data-answer="([^"]*)"', chromium(copy, "--dump-dom"))
    return json.loads(html.unescape(answer[1]))


def text_of_pdf(path):
    done = subprocess.run(["pdftotext", "-raw", path, "-"], capture_output=True, check=True)
    return " ".join(done.stdout.decode().split())


def typeset(path):
    """The text of the PDF, which must compile with nothing past the margin."""
    command = ["pdflatex", "-no-shell-escape", "-interaction=nonstopmode", path.name]
    done = subprocess.run(command, cwd=path.parent, capture_output=True, timeout=120)
    log = done.stdout.decode(errors="replace")
    assert done.returncode == 0, log[-2000:]
    assert re.findall("Overfull.*", log) == []
    return text_of_pdf(path.with_suffix(".pdf"))
