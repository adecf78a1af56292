"""One self-contained HTML page for the lab book."""

from nvpulse.report.page.writing import check_output, write_output, write_page

__all__ = ["check_output", "write_output", "write_page"]
