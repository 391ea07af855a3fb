import json
import shutil
import socket
import subprocess
import sys
import time

import psutil
import pytest

import bayesrsd as br
from bayesrsd.output import folder as locking
from bayesrsd.output.folder import claim


def write(path, files, **options):
    with claim(path, **options) as folder:
        folder.begin({"k_max": 0.1}, seed=1)
        with folder.writing() as scratch:
            for name, text in files.items():
                (scratch / name).write_text(text)


def contents(path):
    return {file.name: file.read_text() for file in path.glob("[!.]*") if file.is_file()}


def interrupt(path, **options):
    with pytest.raises(KeyboardInterrupt), claim(path, **options) as folder:
        seed = folder.begin({"k_max": 0.1}, seed=None)
        folder.journal.add([(b"point", b"value")])
        with folder.writing() as scratch:
            (scratch / "result").write_text("half")
            raise KeyboardInterrupt
    return seed


@pytest.fixture
def out(tmp_path):
    return tmp_path / "chains" / "run"


def test_nothing_is_overwritten_unasked(out):
    out.mkdir(parents=True)  # An empty folder is no earlier run.
    write(out, {"result": "first"})
    with pytest.raises(br.InputError, match="--overwrite"):
        write(out, {"result": "second"})
    assert contents(out) == {"result": "first"}
    assert list(out.parent.iterdir()) == [out]


def test_overwriting_drops_our_old_files_and_keeps_the_users(out):
    write(out, {"result": "first", "stale": "first"})
    (out / "notes.txt").write_text("mine")
    (out / "figures").mkdir()
    (out / "figures" / "paper.svg").write_text("mine too")
    for _ in range(2):
        write(out, {"result": "second"}, overwrite=True)
        assert contents(out) == {"result": "second", "notes.txt": "mine"}
        assert contents(out / "figures") == {"paper.svg": "mine too"}


def test_a_file_or_the_working_directory_is_never_replaced(tmp_path, monkeypatch):
    (tmp_path / "file").write_text("mine")
    monkeypatch.chdir(tmp_path)
    for path in ("file", ".", ".."):
        with pytest.raises(br.InputError, match="Name a new folder"):
            write(path, {}, overwrite=True)
    with pytest.raises(br.RunError, match="Cannot write"):
        write("file/run", {})


def test_an_interrupted_replacement_keeps_the_old_run_and_the_snapshot(out):
    write(out, {"result": "first"})
    seed = interrupt(out, overwrite=True)
    assert contents(out) == {"result": "first"}
    with claim(out, overwrite=True, resume=True) as folder:
        assert folder.begin({"k_max": 0.1}, seed=None) == seed
        assert not folder.finished and folder.journal.get(b"point") == b"value"


def test_a_kill_between_the_two_renames_is_undone(out):
    write(out, {"result": "first"})
    (out.parent / ".run.partial").mkdir()
    out.rename(out.parent / ".run.partial" / "old")
    with pytest.raises(br.InputError, match="already exists"):
        write(out, {})
    assert contents(out) == {"result": "first"}


def test_a_snapshot_from_other_inputs_is_refused_or_else_discarded(out):
    interrupt(out)
    with pytest.raises(br.InputError, match="k_max changed"), claim(out, resume=True) as folder:
        folder.begin({"k_max": 0.2}, seed=None)
    with claim(out) as folder:
        folder.begin({"k_max": 0.2}, seed=None)
        assert folder.journal.get(b"point") is None


def test_resuming_a_finished_run_checks_its_inputs(out):
    write(out, {"result": "first"})
    with claim(out, resume=True) as folder:
        assert folder.finished and folder.begin({"k_max": 0.1}, seed=None) == 1
        with pytest.raises(br.InputError, match="seed changed"):
            folder.begin({"k_max": 0.1}, seed=2)


def step_the_clock(monkeypatch, step):
    now, created = time.time, psutil.Process.create_time
    monkeypatch.setattr(time, "time", lambda: now() + step)
    monkeypatch.setattr(psutil.Process, "create_time", lambda self: created(self) + step)


def leave_owner(out, text, number=0):
    owner = out.parent / ".run.partial" / f"owner-{number:06d}"
    owner.parent.mkdir(parents=True, exist_ok=True)
    owner.write_text(text)
    return owner


@pytest.mark.parametrize("host", [socket.gethostname(), "another node"], ids=["here", "elsewhere"])
@pytest.mark.parametrize("step", [0, 3, -3, 1e6, -1e6])
def test_a_living_owner_is_respected_whatever_the_clock_does(out, monkeypatch, step, host):
    monkeypatch.setattr(locking, "_HEARTBEAT", 0.01)
    with claim(out):
        step_the_clock(monkeypatch, step)
        monkeypatch.setattr(socket, "gethostname", lambda: host)
        with pytest.raises(br.InputError, match="Another run"):
            write(out, {}, overwrite=True)


@pytest.mark.parametrize("text", [json.dumps(["another node", 1]), ""])
@pytest.mark.parametrize("step", [0, -1e6])
def test_a_silent_owner_elsewhere_gives_way(out, monkeypatch, step, text):
    monkeypatch.setattr(locking, "_HEARTBEAT", 0.01)
    monkeypatch.setattr(locking, "_SILENCE", 0.05)
    leave_owner(out, text)
    step_the_clock(monkeypatch, step)
    write(out, {"result": "taken over"})
    assert contents(out) == {"result": "taken over"}


@pytest.mark.parametrize("fate", ["reaped", "zombie", "number reused"])
def test_a_run_killed_here_gives_way_without_a_wait(out, monkeypatch, fate):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as process:
        if fate != "number reused":
            process.kill()
            while psutil.Process(process.pid).status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.01)
        if fate == "reaped":
            process.wait()
        leave_owner(out, json.dumps([socket.gethostname(), process.pid]))
        monkeypatch.delattr(locking, "_SILENCE")  # Waiting would need it.
        write(out, {"result": "taken over"})
        process.kill()
    assert list(out.parent.iterdir()) == [out]


@pytest.mark.parametrize("while_writing", [False, True])
def test_a_result_that_appears_during_the_run_is_kept(out, tmp_path, while_writing):
    write(tmp_path / "other", {"result": "first"})
    with pytest.raises(br.InputError, match=r"appeared .* --overwrite"), claim(out) as folder:
        if not while_writing:
            shutil.copytree(tmp_path / "other", out)
        with folder.writing() as scratch:
            (scratch / "result").write_text("second")
            shutil.copytree(tmp_path / "other", out, dirs_exist_ok=True)
    assert contents(out) == {"result": "first"}


@pytest.mark.parametrize("number", [0, 1])
def test_a_displaced_run_leaves_its_successors_work_alone(out, number):
    draft = out.parent / ".run.partial" / "new" / "result"
    with pytest.raises(br.RunError, match="took over"), claim(out, overwrite=True) as folder:
        if number == 0:  # One successor has come and gone, and the next has the same number.
            (draft.parents[1] / "owner-000000").unlink()
        successor = leave_owner(out, json.dumps(["another node", 1]), number)
        draft.parent.mkdir()
        draft.write_text("theirs")
        with folder.writing():
            pass
    assert successor.exists() and draft.exists() and not out.exists()


def test_a_file_that_the_users_code_cannot_read_is_not_blamed_on_the_disk(out):
    with pytest.raises(FileNotFoundError, match="emulator"), claim(out):
        (out.parent / "emulator.dat").read_text()


def test_a_users_file_is_kept_even_when_its_name_is_needed(tmp_path):
    (tmp_path / "config.toml").write_text("mine")
    with claim(tmp_path, overwrite=True) as folder, folder.writing() as scratch:
        (scratch / "config.toml").write_text("resolved")
    assert {f.name: f.read_text() for f in tmp_path.glob("config*")} == {
        "config.toml": "resolved",
        "config.toml.orig": "mine",
    }


def test_added_files_belong_to_the_result_and_spare_the_users(out, tmp_path):
    write(out, {"result": "first"})
    (out / "sky.pdf").write_text("mine")
    (plot := tmp_path / "sky.pdf").write_text("plot")
    with pytest.raises(br.InputError, match=r"sky\.pdf already exists"):
        locking.add(out, [plot], overwrite=False)
    locking.add(out, [plot], overwrite=True)
    locking.add(out, [plot], overwrite=False)
    assert contents(out) == {"result": "first", "sky.pdf": "plot", "sky.pdf.orig": "mine"}
    write(out, {"result": "second"}, overwrite=True)
    assert contents(out) == {"result": "second", "sky.pdf.orig": "mine"}
