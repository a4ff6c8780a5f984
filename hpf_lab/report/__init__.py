"""Results as HTML: a self-contained page, and the views that a notebook shows."""

from .pages import calibration_html, result_html, sweep_html, write_report

__all__ = ["calibration_html", "result_html", "sweep_html", "write_report"]
