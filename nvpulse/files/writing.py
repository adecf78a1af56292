"""Writing a file whole or not at all."""

import os
import shutil
import uuid
from pathlib import Path

from nvpulse.errors import InputError


def write_atomically(path: str | Path, content: str | bytes) -> Path:
    """Replace `path` with `content` (text as UTF-8). A failure leaves the old file as it was."""
    target = Path(path)
    try:
        # Through a link, the file that it points to is replaced, and the link stays.
        real = Path(os.path.realpath(target))
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {target}: it is a folder or a device. Name a file.")
        partial = real.parent / f".{uuid.uuid4().hex}.part"
        try:
            with partial.open("wb") as stream:
                stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
            if real.exists():
                shutil.copymode(real, partial)
            partial.replace(real)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from error
    return target
