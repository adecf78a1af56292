"""Writing a file whole or not at all."""

import os
import uuid
from pathlib import Path

from nvpulse.errors import InputError


def write_atomically(path: str | Path, content: str | bytes) -> Path:
    """Replace `path` with `content` (text as UTF-8). A failure leaves the old file as it was."""
    target = Path(path)
    partial = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        try:
            with partial.open("wb") as stream:
                stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from error
    return target
