import errno
import os
import threading

import pytest

import compartmentc as cc
from compartmentc.files import write_file

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.mark.parametrize(
    ("mishap", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), cc.ComputationError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_write_that_stops_halfway_leaves_the_old_file(tmp_path, mishap, raised):
    def pieces():
        yield "new"
        raise mishap

    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(raised):
        write_file(path, pieces(), force=True)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.csv", "old")]


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    def pieces():
        yield "new"
        (tmp_path / "out.csv").write_text("theirs")

    with pytest.raises(cc.InputError, match="E501"):
        write_file(tmp_path / "out.csv", pieces())
    assert (tmp_path / "out.csv").read_text() == "theirs"


@posix_only
def test_replacing_keeps_a_link_and_the_permissions(tmp_path):
    private, link = tmp_path / "private.csv", tmp_path / "link.csv"
    private.touch(mode=0o600)
    link.symlink_to(private)
    write_file(link, ["new"], force=True)
    assert link.is_symlink()
    assert (private.read_text(), private.stat().st_mode & 0o777) == ("new", 0o600)


@posix_only
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    pipe, received = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    write_file(pipe, ["text"])
    reader.join(10)
    assert received == ["text"]
    assert pipe.is_fifo()


def test_untouched_modules_are_replaced_when_the_model_changes(sir, tmp_path):
    first = {path: path.read_bytes() for path in sir.generate(tmp_path / "new" / "folder")}
    changed = cc.parse(sir.text.replace("0.5 in", "0.4375 in"), name="sir")
    assert changed.generate(tmp_path / "new" / "folder") == list(first)
    assert any("0.4375" in path.read_text("utf-8") for path in first)

    sir.generate(tmp_path / "new" / "folder")
    assert {path: path.read_bytes() for path in first} == first


def test_an_edited_module_stops_the_writing_of_all(tmp_path):
    model = cc.load("hiv_russia")
    first, last = model.generate(tmp_path)
    first.unlink()
    edited = last.read_text("utf-8") + "# mine\n"
    last.write_text(edited, "utf-8")

    with pytest.raises(cc.InputError, match="has been edited"):
        model.generate(tmp_path)
    assert not first.exists()
    assert last.read_text("utf-8") == edited

    model.generate(tmp_path, force=True)
    assert "# mine" not in last.read_text("utf-8")


def test_a_users_own_module_is_kept(sir, tmp_path):
    (tmp_path / "sir_solver.py").write_text("x = 1")
    with pytest.raises(cc.InputError, match="not a generated module"):
        sir.generate(tmp_path)
