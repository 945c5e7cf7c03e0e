"""The report: one HTML file, made by replaying run files."""

from dwellctl.report.write import write_comparison, write_report

__all__ = ["write_comparison", "write_report"]
