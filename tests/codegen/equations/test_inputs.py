"""What the printed equations say of an input."""

import pytest
from commandline import run_command

SPARSE = "t,v\n" + "".join(f"{t},{'1' * (t % 30 == 10)}\n" for t in range(112))
STRATA = "t,town,v\n0,a,1\n5,a,2\n1,b,1\n2,b,1\n7,b,3\n"


@pytest.mark.parametrize(
    ("subscript", "table", "wanted"),
    [
        ("", SPARSE, "values at 4 times from $t = 10$ to $t = 100$"),
        ("[town]", STRATA, "values at 2 to 3 times for each label, from $t = 0$ to $t = 7$"),
    ],
    ids=["empty cells", "strata"],
)
def test_only_the_values_in_the_file_are_counted(subscript, table, wanted, tmp_path):
    (tmp_path / "u.csv").write_text(table)
    lines = ["index town = a, b", f'input u{subscript} = series("u.csv", "v", linear)']
    (tmp_path / "m.cm").write_text("\n".join([*lines, f"-> R{subscript} : u{subscript}"]))
    assert wanted in run_command("equations", tmp_path / "m.cm", "--latex").out
