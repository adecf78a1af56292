"""Where a database's live page is served, kept in the user's own cache folder.

Finding a server thus never means knocking on a port that may be another program's.
"""

import contextlib
import hashlib
import json
import os
import time
from pathlib import Path
from typing import Any

import psutil
from filelock import FileLock
from platformdirs import user_cache_path

from nvpulse.errors import InputError
from nvpulse.files import write_atomically

VIEWER_SILENCE = 90
"""Seconds. Browsers let a hidden page ask only once a minute."""


class Registration:
    """The files of one database's server: its `lock`, its `log`, and a note of its address."""

    def __init__(self, db: Path) -> None:
        folder = user_cache_path("nvpulse", appauthor=False) / "watch"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"The live page needs {folder}: {error.strerror}.") from error
        name = hashlib.sha256(os.fsencode(os.path.normcase(db))).hexdigest()[:16]
        self.db, self.log, self._note = db, folder / f"{name}.log", folder / f"{name}.json"
        self.lock = FileLock(folder / f"{name}.lock")
        self._viewed = folder / f"{name}.viewed"

    def announce(self, port: int) -> None:
        content = {"pid": os.getpid(), "born": psutil.Process().create_time(), "port": port}
        write_atomically(self._note, json.dumps(content))

    def last_port(self) -> int:
        return int(self._read().get("port", 0))

    def server(self) -> tuple[int, str] | None:
        """The process id and the address, if the server is alive."""
        note = self._read()
        with contextlib.suppress(KeyError, psutil.Error):
            process = psutil.Process(note["pid"])
            # An id is given out again after its process has ended.
            is_same = abs(process.create_time() - note["born"]) < 2
            if is_same and process.status() != psutil.STATUS_ZOMBIE:
                return note["pid"], f"http://127.0.0.1:{note['port']}/"
        return None

    def mark_viewed(self) -> None:
        with contextlib.suppress(OSError):
            self._viewed.touch()

    def mark_left(self) -> None:
        with contextlib.suppress(OSError):
            self._viewed.unlink()

    def has_viewer(self) -> bool:
        """Whether the page is open somewhere, so that another run need not open it again."""
        try:
            return time.time() - self._viewed.stat().st_mtime < VIEWER_SILENCE
        except OSError:
            return False

    def _read(self) -> dict[str, Any]:
        try:
            return dict(json.loads(self._note.read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}
