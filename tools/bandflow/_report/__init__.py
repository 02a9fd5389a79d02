"""One self-contained HTML page about a bank or graph."""

from bandflow._report.sections import write_report

__all__ = ["write_report"]
