"""The operator's own words on a run."""

from nvpulse.errors import InputError, quote

LONGEST_NOTE = 10_000


def checked_note(note: object) -> str:
    if note is None:
        return ""
    if not isinstance(note, str):
        raise InputError(f"A note is text, not {quote(note)}.")
    if len(note) > LONGEST_NOTE:
        raise InputError(
            f"The note has {len(note):,} characters. Keep it within {LONGEST_NOTE:,}, and name a "
            "file for the rest."
        )
    return note.encode(errors="replace").decode().strip()


def joined_note(old: str, new: str) -> str:
    return "\n".join(filter(None, (old, new)))
