from bayesrsd.core.journal import Journal


def test_records_outlive_the_process_and_reuse_is_counted(tmp_path):
    Journal(tmp_path / "j").add([(b"a", b"one"), (b"b", b"")])
    journal = Journal(tmp_path / "j")
    assert [journal.get(key) for key in (b"a", b"b", b"c")] == [b"one", b"", None]
    assert journal.reused == 2
    journal.clear()
    assert journal.get(b"a") is None and not (tmp_path / "j").exists()


def test_a_record_cut_short_anywhere_is_dropped_and_the_journal_goes_on(tmp_path):
    path = tmp_path / "j"
    Journal(path).add([(b"a", b"one")])
    first = path.stat().st_size
    Journal(path).add([(b"b", b"two")])
    whole = path.read_bytes()
    # Some file systems leave zeros where a write was lost.
    for tail in [whole[first:end] for end in range(first, len(whole))] + [bytes(100)]:
        path.write_bytes(whole[:first] + tail)
        Journal(path).add([(b"c", b"three")])
        journal = Journal(path)
        assert [journal.get(key) for key in (b"a", b"b", b"c")] == [b"one", None, b"three"]


def test_a_changed_byte_is_noticed(tmp_path):
    path = tmp_path / "j"
    Journal(path).add([(b"a", b"one")])
    path.write_bytes(path.read_bytes().replace(b"one", b"owe"))
    assert Journal(path).get(b"a") is None


def test_without_a_path_nothing_is_kept():
    journal = Journal()
    journal.add([(b"a", b"one")])
    assert journal.get(b"a") is None
