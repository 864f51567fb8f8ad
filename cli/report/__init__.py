"""Reports: each is one HTML file that needs nothing else."""

from mimoloop.cli.report.acceptance import render_acceptance
from mimoloop.cli.report.design import render_design
from mimoloop.cli.report.health import render_health
from mimoloop.cli.report.identification import render_identification

__all__ = ["render_acceptance", "render_design", "render_health", "render_identification"]
