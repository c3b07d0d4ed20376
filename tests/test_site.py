"""The manual as a site. A strict build fails on a dead link or anchor, or a page not in the nav."""

import re
import subprocess
import sys
from pathlib import Path

from compartmentc.diagnostics.explanations import explanations

ROOT = Path(__file__).parents[1]
FETCHED = re.compile(r"""(?:\bsrc=|<link[^>]*\bhref=|url\(|@import )["']?(?:https?:)?//""")


def test_the_site_builds_has_every_code_and_needs_no_network(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr

    pages = {path.name: path.read_text("utf-8") for path in tmp_path.glob("*.html")}
    styles = {path.name: path.read_text("utf-8") for path in tmp_path.rglob("*.css")}
    assert set(re.findall(r'<h3 id="(\w+)"', pages["errors.html"])) == set(explanations())
    assert [name for name, text in (pages | styles).items() if FETCHED.search(text)] == []
    # A fence that Python-Markdown does not take for one turns its example into prose.
    assert [name for name, text in pages.items() if re.search("```|<p><code>csv ", text)] == []
