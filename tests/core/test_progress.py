import sys
import time

import pytest

from bayesrsd.core import progress


def shown_until(capsys, text, count):
    """What reaches stderr by the time that it has held this text so often."""
    seen, end = "", time.monotonic() + 30
    while seen.count(text) < count:
        assert time.monotonic() < end, seen
        time.sleep(0.01)
        seen += capsys.readouterr().err
    return seen


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(progress, "_TICK", 0.005)


def test_a_terminal_sees_the_time_run_with_and_without_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress.clock():
        assert "\n" not in shown_until(capsys, "Working [00:", 2)
        with progress.bar("Training", None, True, "steps"):
            assert "Working" not in shown_until(capsys, "Training", 4).split("Training", 1)[1]
        shown_until(capsys, "Working [00:", 1)
    assert " " * 20 + "\r" in capsys.readouterr().err


def test_a_log_file_does_not(capsys):
    with progress.clock():
        time.sleep(0.05)
    assert not capsys.readouterr().err
