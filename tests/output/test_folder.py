import json
import os
import time

import pytest

import bayesrsd as br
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


def test_a_folder_has_one_owner_until_it_falls_silent(out):
    with claim(out), pytest.raises(br.InputError, match="Another run"):
        write(out, {}, overwrite=True)
    owner = out.parent / ".run.partial" / "owner-000000"
    owner.parent.mkdir()
    owner.write_text(json.dumps(["another node", 1, 0.0]))
    with pytest.raises(br.InputError, match="Another run"):
        write(out, {})
    os.utime(owner, (time.time() - 600,) * 2)
    write(out, {"result": "taken over"})
    assert contents(out) == {"result": "taken over"}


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
