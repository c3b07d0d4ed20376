"""The package as users get it: built, installed elsewhere, and run on a bare machine."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SETUPTOOLS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]
AWKWARD = "мои модели"

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.name != "posix", reason="uses the layout of a POSIX venv"),
]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, encoding="utf-8", **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def shipped_files(root):
    """Every file of the package's folders, by its place once installed."""
    return {
        Path(*package.split("."), path.relative_to(root / folder))
        for package, folder in SETUPTOOLS["package-dir"].items()
        for path in (root / folder).rglob("*")
        if path.is_file() and "__pycache__" not in path.parts
    }


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy, since building leaves files behind."""
    copy = tmp_path_factory.mktemp("source")
    for folder in SETUPTOOLS["package-dir"].values():
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, copy)
    return copy


class Machine:
    """An environment that borrows our dependencies, with no compiler and no writable home."""

    def __init__(self, folder, requirement):
        self.folder = folder / AWKWARD
        self.bin = self.folder / "env" / "bin"
        venv.create(self.bin.parent, symlinks=True)
        (packages,) = self.bin.parent.glob("lib/*/site-packages")
        # A path in a .pth file is not searched for more of them, so the checkout stays unseen.
        (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"), "utf-8")
        local = ("--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir")
        fresh = ("--ignore-installed", "--no-compile", "--disable-pip-version-check")
        run(self.bin / "python", "-m", "pip", "install", *local, *fresh, requirement)

        # Nothing can be made under a file, even by root.
        (folder / "file").touch()
        self.environment = {"PATH": str(self.bin), "HOME": str(folder / "file" / "home")}
        if libraries := os.environ.get("LD_LIBRARY_PATH"):
            self.environment["LD_LIBRARY_PATH"] = libraries

    def run(self, program, *arguments):
        return run(self.bin / program, *arguments, cwd=self.folder, env=self.environment)

    def check_demo(self):
        output = self.run("compartmentc", "demo").stdout
        assert "7.286734e-08" in output
        assert any("gamma" in line and "bound" in line for line in output.splitlines())
        assert (self.folder / "generated" / "hiv_russia_fit.py").is_file()


def test_a_wheel_holds_everything_and_works_on_a_bare_machine(source, tmp_path):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert shipped_files(source) - set(map(Path, archive.namelist())) == set()

    machine = Machine(tmp_path, wheel)
    home = machine.run("python", "-c", "import compartmentc; print(compartmentc.__file__)").stdout
    assert AWKWARD in home
    machine.check_demo()

    machine.run("compartmentc", "models", "sir", "-o", "грипп 1.cm")
    done = machine.run("compartmentc", "simulate", "грипп 1.cm", "--times", "50", "--plot", "я.png")
    assert float(done.stdout.splitlines()[1].split(",")[1]) == pytest.approx(105.7602, rel=1e-5)
    assert done.stderr == "Wrote я.png\n"

    done = machine.run("compartmentc", "fit", "hiv_russia", "russia_hiv_2008_2017.csv")
    assert "7.286734e-08" in done.stdout


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_it_installs_from_a_git_repository(source, tmp_path):
    repository = shutil.copytree(source, tmp_path / "repository")
    shutil.copy(ROOT / ".gitignore", repository)
    clean = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    clean |= {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_SYSTEM": os.devnull}
    author = ("-c", "user.name=test", "-c", "user.email=test@localhost")
    for command in (["init"], ["add", "."], ["commit", "--message", "Add everything"]):
        run("git", *author, *command, cwd=repository, env=clean)

    Machine(tmp_path, f"git+{repository.as_uri()}").check_demo()
