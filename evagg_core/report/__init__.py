"""One self-contained HTML page about one or more runs."""

from evagg_core.report.page import write_report
from evagg_core.report.selection import Selection

__all__ = ["Selection", "write_report"]
