"""Bytes as text, however an editor, a shell or a spreadsheet saved them."""

import codecs
import re
import unicodedata
from dataclasses import dataclass

from nvpulse.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTE = re.compile("[\ud800-\udfff]")
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
# Western text has an accent here and there. Other alphabets fill whole words with such bytes.
_OTHER_ALPHABET = re.compile("(?=[^\0-\x7f]{3}).{0,2}[\udc80-\udcff]")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
_SPACES = re.compile("[\xa0\u2000-\u200a\u202f\u3000]")
_FENCE = re.compile(r"\A(\s*+)```[\w-]*+[ \t]*+(?=\n)")


@dataclass(frozen=True)
class Decoded:
    """Text with plain spaces and line ends, and `notes` on what had to be guessed."""

    text: str
    notes: tuple[str, ...] = ()


def decode(data: bytes, place: object) -> Decoded:
    """UTF-8, UTF-16 or UTF-32, else Windows-1252 if the text looks Western."""
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except UnicodeDecodeError as error:
        raise InputError(
            f"{place}, byte {error.start + 1}: the {error.encoding.upper()} text is cut off or "
            "damaged. Save it again, as UTF-8."
        ) from error
    text = tidy(text)
    if "\0" in text:
        raise InputError(f"{place} is not text: it holds NUL bytes. Save it as UTF-8 text.")
    stray = _STRAY_BYTE.search(text)
    if stray is None:
        return Decoded(text)
    foreign = _OTHER_ALPHABET.search(text)
    if foreign is not None:
        raise InputError(
            f"{place}, line {line_of(text, foreign.start())}: the text is in a legacy code page, "
            "and the file does not say which. Save it as UTF-8 (in Excel: CSV UTF-8)."
        )
    note = f"Line {line_of(text, stray.start())} is not UTF-8, and was read as Windows-1252."
    return Decoded(tidy(text.translate(_WINDOWS_1252)), (note,))


def tidy(text: str) -> str:
    """Undo what copying does to text. Every line keeps its number."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        text = _SPACES.sub(" ", _INVISIBLE.sub("", text))
    if text.rstrip().endswith("\n```") and _FENCE.match(text):
        text = _FENCE.sub(r"\1", text.rstrip().removesuffix("```"))
    return text


def label_text(text: str) -> str:
    """A name or remark in the one spelling that every file format can store."""
    whole = _STRAY_BYTE.sub("\ufffd", text)
    # Normalising is quadratic in a run of accents, so it is kept to text of a sane length.
    return unicodedata.normalize("NFC", whole) if len(whole) <= 4096 else whole


def line_of(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a NUL beside nearly every character.
    even, odd = data[:2000:2], data[1:2000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 0 not in low:
            return encoding
    return None
