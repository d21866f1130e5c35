"""The result of each task as a section of a report: its tables, findings, figures and metrics."""
