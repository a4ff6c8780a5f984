"""The commands that work from the database alone."""

from dataclasses import asdict
from datetime import datetime
from typing import Any

import click

import hpf_lab

from . import options as shared
from .options import given, option, shown, together

_run = together(click.argument("run"), shared.database, shared.as_json)
_DETAIL = ("step", "records")


@click.command()
@click.option(
    "--all", "everything", is_flag=True, help="Include calibration steps and raw records."
)
@together(shared.database, shared.as_json)
def runs(**options: Any) -> str:
    """List the runs in a database."""
    infos = [
        info
        for info in hpf_lab.list_runs(options["db"])
        if options["everything"] or info.kind not in _DETAIL or info.status != "complete"
    ]
    rows = [("run", "started", "sample", "name", "", "result")] + [
        (
            str(info.run_id),
            f"{datetime.fromtimestamp(info.started):%Y-%m-%d %H:%M}" if info.started else "",
            str(info.sample),
            info.name,
            ("SIMULATED " * info.simulated + "PARTIAL" * (info.status == "partial")).strip(),
            info.summary or "",
        )
        for info in infos
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return shown(options, [asdict(info) for info in infos], "\n".join(lines))


@click.command()
@option("--postselect", "median|filter|none", "By default, what the run used.")
@option("--keep", "X", "The fraction that post-selection keeps.")
@option("--window", "T", "When the median's integral ends.")
@_run
def analyze(**options: Any) -> str:
    """Analyse RUN (an id or a GUID) again. Its shots are left alone."""
    result = hpf_lab.analyze(**given(options, "run", "db", "postselect", "keep", "window"))
    return shown(options, result.to_dict(), f"{result}\nStored as run {result.analysis_run_id}.")


@click.command()
@option("--output -o", "FILE", "[run-RUN.html]")
@_run
def report(**options: Any) -> str:
    """Write one self-contained HTML page for RUN."""
    path = hpf_lab.write_report(options["run"], options["db"], options["output"])
    return shown(options, {"report": str(path)}, f"Wrote {path}")


@click.command()
@option("--output -o", "FILE", "Ends in .nc or .csv. [run-RUN.nc]")
@_run
def export(**options: Any) -> str:
    """Write RUN as netCDF or CSV."""
    path = hpf_lab.export(
        options["run"], options["output"] or f"run-{options['run']}.nc", options["db"]
    )
    return shown(options, {"export": str(path)}, f"Wrote {path}")


@click.command()
@click.argument("file")
@option("--db", "FILE", "By default, the database that could not be written.")
@shared.as_json
def recover(**options: Any) -> str:
    """Import a recovery FILE into its database."""
    run_ids = hpf_lab.recover(options["file"], options["db"])
    text = f"Imported the runs {', '.join(map(str, run_ids))}. The recovery file may be deleted."
    return shown(options, {"run_ids": run_ids}, text)


COMMANDS = (runs, analyze, report, export, recover)
