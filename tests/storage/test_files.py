"""The database file: its path, its making, and its journal."""

import os
import sqlite3
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path, PureWindowsPath
from threading import Barrier
from types import SimpleNamespace

import pytest
from qcodes.dataset import connect, extract_runs_into_db, load_by_id, new_data_set, new_experiment

import nvpulse as nv
from nvpulse.errors import InputError
from nvpulse.experiments.storage import connection as connecting
from nvpulse.experiments.storage import schema
from nvpulse.experiments.storage.writer import resumed_run

ANYWHERE = ["NV#3/lab.db", "100%25 é λ/a&b=c;'d'.db", "a/mode=memory", "a/lab"]
ON_POSIX = ["what?/x?mode=ro", "a/:memory:", "file:/file:x.db", "a\\b/new\nline.db"]
NOT_UTF_8 = [os.fsdecode(b"caf\xe9/\xb5.db")] if sys.platform == "linux" else []


def query(db, sql):
    with closing(sqlite3.connect(db)) as connection, connection:
        return connection.execute(sql).fetchall()


@pytest.mark.parametrize("name", ANYWHERE + ON_POSIX * (os.name == "posix") + NOT_UTF_8)
def test_a_path_names_that_very_file(name, start, add, tmp_path, monkeypatch):
    path = tmp_path / name
    path.parent.mkdir()
    monkeypatch.chdir(path.parent)
    with start(path.name) as run:
        add(run, 0)
    assert [each for each in tmp_path.rglob("*") if each.is_file()] == [path]
    assert query(path, "SELECT count(*) FROM nvpulse_readings") == [(1,)]
    assert nv.load_run(db=path.name)["polarization_x"].max() == 1


@pytest.mark.parametrize(
    ("path", "address"),
    [(r"C:\NV #3\a.db", "file:///C:/NV%20%233/a.db"), (r"\\nas\lab\a.db", "file:////nas/lab/a.db")],
)
def test_windows_paths_leave_the_host_of_the_address_empty(path, address):
    assert connecting.uri(PureWindowsPath(path), "mode=rw") == f"{address}?mode=rw"


@pytest.mark.parametrize(
    ("name", "cause"),
    [("x" * 221, "too long"), ("none/lab.db", "no folder"), (".", "a folder"), ("a\0", "path")],
)
def test_an_impossible_path_is_refused_by_its_cause(name, cause, start, tmp_path):
    with pytest.raises(InputError, match=cause), start(tmp_path / name):
        pass
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("content", [b"\n", b"my notes", b"SQLite", bytes(range(256)) * 20])
def test_another_kind_of_file_is_left_alone(content, start, db):
    db.write_bytes(content)
    with pytest.raises(InputError, match="not a QCoDeS database"), start():
        pass
    assert db.read_bytes() == content


def test_another_programs_sqlite_file_is_left_alone(start, db):
    query(db, "CREATE TABLE experiments (name)")
    before = db.read_bytes()
    with pytest.raises(InputError, match="not a QCoDeS database"), start():
        pass
    with pytest.raises(InputError, match="not a QCoDeS database"):
        nv.runs(db)
    assert db.read_bytes() == before


@pytest.mark.skipif(os.name != "posix", reason="SQLite's limit on POSIX")
def test_a_path_that_sqlite_cannot_open_is_refused(start, tmp_path):
    with pytest.raises(InputError, match="too long"), start(tmp_path.joinpath(*["x" * 200] * 3)):
        pass


def test_nothing_but_a_new_run_makes_a_database(measured, db):
    for work in (nv.runs, nv.recover, lambda db: resumed_run(db, measured.record).__enter__()):
        with pytest.raises(InputError, match="There is no database"):
            work(db)
    assert not db.exists()
    db.touch()
    assert len(nv.runs(db)) == 0
    for run_id in (None, 3):
        with pytest.raises(InputError, match="holds no run made by nvpulse"):
            nv.load_run(run_id, db)


def test_qcodes_shares_the_file_and_extracts_a_run_that_still_reads(start, add, db, tmp_path):
    with closing(connect(db)) as connection:
        for _ in range(2):
            new_experiment("nvpulse emulated", "cluster", conn=connection)
        new_data_set("not ours", 2, conn=connection)
    with start(note="kept") as run:
        add(run, 0)
        run.finish(run.record)
    assert [each.run_id for each in nv.runs(db)] == [2]
    with pytest.raises(InputError, match=r"no run 1 made by nvpulse\. The nearest is 2"):
        nv.load_run(1, db)
    extract_runs_into_db(db, tmp_path / "part.db", 2)
    part = nv.load_run(db=tmp_path / "part.db")
    assert (part.note, part["averages"].min()) == ("kept", 1)
    assert nv.load_readings(db=tmp_path / "part.db") == []


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("UPDATE runs SET nvpulse_format = 99", "Upgrade nvpulse"),
        ("UPDATE runs SET nvpulse_settings = NULL", "metadata of run 2 is incomplete"),
        ("UPDATE runs SET nvpulse_layout = '{'", "metadata of run 2 is incomplete"),
    ],
)
def test_a_run_that_cannot_be_read_says_why_and_hides_no_other(damage, cause, start, db):
    with start() as first, start():
        query(db, f"{damage} WHERE run_id = 2")
    with pytest.raises(InputError, match=cause):
        nv.load_run(db=db)
    assert len(nv.runs(db)) == 2
    with resumed_run(db, first.record) as resumed:
        assert resumed.run_id == 1


def test_a_database_of_a_newer_qcodes_is_left_alone(start, db):
    connect(db).close()
    query(db, "PRAGMA user_version = 99")
    before = db.read_bytes()
    with pytest.raises(InputError, match="Upgrade QCoDeS"), start():
        pass
    assert db.read_bytes() == before


def test_reading_changes_no_byte_and_leaves_no_file(start, add, db):
    with start() as run:
        add(run, 0)
    before = db.read_bytes()
    nv.runs(db), nv.load_readings(db=db), nv.load_run(db=db).to_xarray()
    assert db.read_bytes() == before and list(db.parent.iterdir()) == [db]
    with pytest.raises(InputError, match="readonly"), connecting.open_database(db) as reader:
        reader.execute("DELETE FROM runs")


@pytest.mark.parametrize("stop_at", [8, 20, 40, 60, 80, 120])
def test_ctrl_c_while_it_is_made_leaves_a_database_whole_or_empty(stop_at, start, db, monkeypatch):
    cursor, calls = schema.Writer.cursor, iter(range(10**6))

    def interrupted(connection):
        if next(calls) == stop_at:
            raise KeyboardInterrupt
        return cursor(connection)

    monkeypatch.setattr(schema.Writer, "cursor", interrupted)
    with pytest.raises(KeyboardInterrupt), start():
        pytest.fail("The run was made before the interruption came.")
    tables = {name for (name,) in query(db, "SELECT name FROM sqlite_master")}
    assert not tables or ("nvpulse_log" in tables and query(db, "SELECT * FROM runs") == [])
    connect(db).close()
    with start() as run:
        assert run.run_id == 1


def test_runs_that_make_one_database_at_once_all_get_in(start, add, db):
    together = Barrier(4)

    def measure(level):
        together.wait()
        with start() as run:
            add(run, 0, level)
            return run.run_id

    with ThreadPoolExecutor(4) as pool:
        ids = list(pool.map(measure, range(4)))
    assert [nv.load_run(each, db)["averages"].max() for each in ids] == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("made", "counted"), [(9, 6), (9, 1), *((n, max(n - 1, 0)) for n in range(10))]
)
def test_a_half_made_database_is_mended(made, counted, start, db):
    """QCoDeS has made the columns of one version, and has counted up to an earlier one."""
    connect(db, version=made).close()
    query(db, f"PRAGMA user_version = {counted}")
    with start() as run:
        run.finish(run.record)
    with closing(connect(db)) as connection:
        assert load_by_id(1, conn=connection).completed


def test_mending_keeps_the_runs_of_a_writer_that_won_the_race(measured, start, db):
    db.write_bytes(measured.db.read_bytes())
    query(db, "PRAGMA user_version = 6")
    with pytest.raises(RuntimeError):
        connect(db)
    with start():
        assert [run.run_id for run in nv.runs(db)] == [3, 2, 1]
    assert nv.load_run(1, db).data.to_dict() == measured.data.to_dict()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows tells by the drive")
@pytest.mark.parametrize(
    ("kind", "journal"),
    [("ext4", "wal"), ("nfs4", "delete"), ("cifs", "delete"), ("fuse.sshfs", "delete")],
)
def test_write_ahead_mode_is_for_local_disks_alone(kind, journal, start, db, monkeypatch):
    other = "ext4" if journal == "delete" else "nfs"
    mounts = {"/": other, str(db.parent.resolve()): kind, str(db.parent.resolve())[:-1]: other}
    listed = [SimpleNamespace(mountpoint=place, fstype=each) for place, each in mounts.items()]
    monkeypatch.setattr(schema.psutil, "disk_partitions", lambda all: listed * all)
    connect(db).close()
    query(db, f"PRAGMA journal_mode = {'wal' if journal == 'delete' else 'delete'}")
    with start():
        assert query(db, "PRAGMA journal_mode") == [(journal,)]


@pytest.mark.parametrize(("path", "is_local"), [(r"D:\a.db", True), (r"\\nas\lab\a.db", False)])
def test_on_windows_a_share_is_not_local(path, is_local, monkeypatch):
    monkeypatch.setattr(schema, "sys", SimpleNamespace(platform="win32"))
    assert schema.is_local(PureWindowsPath(path)) == is_local


def test_the_journal_can_be_chosen(start, db, monkeypatch, caplog):
    monkeypatch.setenv("NVPULSE_JOURNAL", "WAL")
    with start():
        monkeypatch.setenv("NVPULSE_JOURNAL", "delete")
        with start():
            assert "unsafe on a network drive" in caplog.text
    monkeypatch.setenv("NVPULSE_JOURNAL", "off")
    with pytest.raises(InputError, match="wal or delete"), start():
        pass


def test_a_copy_of_the_one_file_has_every_reading_during_a_run(start, add, db, tmp_path):
    with start() as run:
        add(run, 0), add(run, 1)
        (tmp_path / "backup.db").write_bytes(db.read_bytes())
    assert len(nv.load_readings(db=tmp_path / "backup.db")) == 2


def test_an_archive_that_allows_no_file_beside_the_database_is_read(start, add, db, monkeypatch):
    """Made up, since permissions do not bind an administrator."""
    with start() as run:
        add(run, 0)
    real = sqlite3.connect

    def protected(name, *arguments, **keywords):
        return real(name.replace("lab.db?mode=rw", "no/lab.db?mode=rw"), *arguments, **keywords)

    monkeypatch.setattr(sqlite3, "connect", protected)
    assert len(nv.load_readings(db=db)) == 1
    Path(f"{db}-wal").touch()
    with pytest.raises(InputError, match="unable to open"):
        nv.load_readings(db=db)
