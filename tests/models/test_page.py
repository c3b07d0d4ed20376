import re
from pathlib import Path

import compartmentc as cc

PAGE = Path(__file__).parents[2] / "docs" / "library.md"


def test_the_page_lists_each_model_with_its_scenarios():
    overview = PAGE.read_text("utf-8").partition("\n## ")[0]
    listed = {
        name: re.findall(r"`(\w+)`", scenarios)
        for names, scenarios in re.findall(r"(?m)^\| (`.*?)\|.*?\|(.*?)\|", overview)
        for name in re.findall(r"`(\w+)`", names)
    }
    assert listed == {name: list(cc.load(name).scenarios) for name in cc.bundled_models()}
