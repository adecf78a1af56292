import io

import pytest
from openpyxl import Workbook


@pytest.fixture
def saved(tmp_path):
    """Writes text (as UTF-8) or bytes to a file, and returns its path."""

    def write(content, name="m.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def workbook():
    """The bytes of an xlsx file with the given rows on each named sheet."""

    def build(**sheets):
        book = Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        buffer = io.BytesIO()
        book.save(buffer)
        return buffer.getvalue()

    return build
