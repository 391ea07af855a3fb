"""The command line. Each command is a public call."""

import atexit
import gc
import io
import json
import logging
import os
import signal
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import bayesrsd as br
from bayesrsd.core import progress
from bayesrsd.core.errors import InputError, RunError, choose, logger

_PATH = click.Path(path_type=Path)
_config = click.argument("config", type=_PATH)
_seed = click.option("--seed", type=click.IntRange(0), help="In place of the config's seed.")
_overwrite = click.option("--overwrite", is_flag=True, help="Replace an earlier result.")
_pdf = click.option("--pdf", is_flag=True, help="Write each plot as a PDF too.")


def _out(default: str) -> Callable[..., Any]:
    return click.option(
        "--out", type=_PATH, metavar="DIR", help=f"The folder to write [{default}]."
    )


def _long_job(command: Callable[..., Any]) -> Callable[..., Any]:
    """The flags of the commands that can take hours."""
    resume = click.option("--resume", is_flag=True, help="Finish an interrupted run.")
    mpi = click.option("--mpi", is_flag=True, help="Share the work among mpiexec's ranks.")
    return _seed(_overwrite(resume(mpi(_pdf(command)))))


def _assignments(_: click.Context, __: click.Parameter, given: tuple[str, ...]) -> dict[str, float]:
    try:
        return {name.strip(): float(value) for name, value in (item.split("=") for item in given)}
    except ValueError:
        raise click.BadParameter("write each as NAME=NUMBER, such as beta=0.5") from None


def _truth(meaning: str) -> Callable[..., Any]:
    return click.option(
        "--truth", multiple=True, metavar="NAME=VALUE", callback=_assignments, help=meaning
    )


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(br.__version__)
def commands() -> None:
    """Posteriors and evidences for β and P(k) from a galaxy redshift survey."""


@commands.command()
@_out("chains/demo")
@_overwrite
@_pdf
def demo(out: Path | None, overwrite: bool, pdf: bool) -> None:
    """Fit two models to a bundled mock with a known answer."""
    from bayesrsd.demo import run

    out = out or Path("chains/demo")
    for table in run(out, overwrite, pdf):
        click.echo(table)
    logger.info("Open report.html in the folders cdm, bands and comparison of %s", out)


@commands.command()
@click.argument("file", type=_PATH, default="analysis.toml")
@click.option("--randoms", is_flag=True, help="With randoms, in place of a mask and a selection.")
@click.option("--distances", is_flag=True, help="With measured distances, for a joint fit.")
def init(file: Path, randoms: bool, distances: bool) -> None:
    """Write a commented config to start from."""
    if file.exists():
        raise InputError(f"{file} already exists. Give another name, or remove it.")
    tables = _template("template")
    if randoms:
        tables |= _template("template_randoms")
        del tables["[mask]"], tables["[selection]"]
    if distances:
        tables |= _template("template_distances")
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text("\n\n".join(tables.values()) + "\n", encoding="utf-8")
    logger.info("Wrote %s. Edit it, then: bayesrsd run %s", file, file)


@commands.command()
@click.argument("configs", nargs=-1, required=True, type=_PATH, metavar="CONFIG...")
@_out("chains/<config name>")
@click.option("--sampler", metavar="NAME", help="In place of the config's, such as dynesty.")
@click.option("--exact", is_flag=True, default=None, help="Use the exact likelihood throughout.")
@click.option("--dry-run", is_flag=True, help="Only check the inputs, and say what it would cost.")
@_truth("A known value, to show beside the result.")
@_long_job
def run(
    configs: tuple[Path, ...], out: Path | None, mpi: bool, pdf: bool, dry_run: bool, **options: Any
) -> None:
    """Go from a catalogue to a posterior. The exit status is 1 if it has not converged.

    Several configs each get a folder within DIR. Those that follow one another and differ only
    in spectrum, priors and sampler share the work of building the data.
    """
    from bayesrsd.config.setup import in_turn

    several, converged = len(configs) > 1, True
    folders = [out if out and not several else (out or Path("chains")) / x.stem for x in configs]
    if len(set(folders)) < len(folders):
        raise InputError("Two of these configs have one name, and so one folder. Rename one.")
    given = {name: value for name, value in options.items() if value is not None}
    if dry_run:
        for path in configs:
            click.echo(f"{path}: " * several + _cost(path, given))
        return
    given["executor"] = _executor(mpi)
    if several and not options["resume"]:
        from bayesrsd.output.folder import require_free

        require_free(folders, options["overwrite"])
    for folder, setup in zip(folders, in_turn(configs), strict=True):
        posterior = br.sample(setup.likelihood, setup.priors, out=folder, **setup.sampling | given)
        click.echo(f"\n{folder.name}\n\n" if several else "", nl=False)
        _finish(posterior, folder, pdf, options["overwrite"])
        converged &= posterior.converged
    if not converged:
        sys.exit(1)


@commands.command()
@click.argument("runs", nargs=-1, required=True, type=_PATH, metavar="DIR DIR...")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
@click.option("--out", type=_PATH, metavar="DIR", help="Write plots and a report to this folder.")
@_overwrite
@_pdf
def compare(
    runs: tuple[Path, ...], as_json: bool, out: Path | None, overwrite: bool, pdf: bool
) -> None:
    """Rank runs on the same data by their evidence."""
    if pdf and not out:
        raise InputError("--pdf needs a folder for the plots. Give one with --out.")
    comparison = br.compare(runs)
    if out:
        comparison.save(out, overwrite=overwrite, pdf=pdf)
    for message in comparison.warnings if as_json else ():
        logger.warning(message)
    _show(json.dumps(comparison.rows, indent=2) if as_json else comparison, out)


@commands.command()
@_config
@_out("chains/<config name>-mocks")
@click.option("-n", "--count", type=click.IntRange(1), default=1, help="How many catalogues [1].")
@_truth("A true value: one for each parameter that the config leaves free.")
@click.option(
    "--simulation",
    type=_PATH,
    help="A table of particles to observe, in place of a lognormal field.",
)
@click.option("--box", type=float, help="The simulation's side, in Mpc/h.")
@click.option(
    "--columns", default="x,y,z,vx,vy,vz", help="Its positions and velocities [x,y,z,vx,vy,vz]."
)
@click.option(
    "--flux-limit",
    type=float,
    help="Add fluxes (or magnitudes, if the config has them) with this limit.",
)
@_seed
@_overwrite
def mock(config: Path, out: Path | None, box: float | None, columns: str, **options: Any) -> None:
    """Make mock catalogues of the config's survey."""
    if (options["simulation"] is None) != (box is None):
        raise InputError("--simulation and --box go together: give both, or neither.")
    setup, out = br.load_config(config), out or Path("chains", f"{config.stem}-mocks")
    if box is not None:
        options["simulation"] = br.Simulation(
            options["simulation"], box=box, columns=columns.split(",")
        )
    else:
        fixed = {name: v for name, v in setup.priors.items() if isinstance(v, float)}
        options["truth"] = dict(br.Priors(**fixed) | options["truth"])
    for table in br.mock(setup.likelihood, out=out, **_seeded(setup, options)):
        what = "rows" if "_distances" in table.meta["name"] else "galaxies"
        click.echo(f"{out / table.meta['name']}: {len(table):,} {what}")


@commands.command()
@_config
@click.argument("catalogues", nargs=-1, type=_PATH)
@_truth("A true value, for the stacked estimate and the coverage.")
@click.option(
    "--draws", type=click.IntRange(2), help="Draw this many surveys from the prior and the model."
)
@_out("chains/<config name>-calibration")
@_long_job
def calibrate(config: Path, out: Path | None, mpi: bool, pdf: bool, **options: Any) -> None:
    """Fit an ensemble of mocks, and test the errors against the truth."""
    options["executor"], out = _executor(mpi), out or Path("chains", f"{config.stem}-calibration")
    setup = br.load_config(config)
    result = br.calibrate(setup.likelihood, setup.priors, out=out, **_seeded(setup, options))
    _finish(result, out, pdf, options["overwrite"])


@commands.command()
@_config
@_out("chains/<config name>-check")
@_long_job
def check(config: Path, out: Path | None, mpi: bool, pdf: bool, **options: Any) -> None:
    """Test the survey for systematic errors."""
    options["executor"], out = _executor(mpi), out or Path("chains", f"{config.stem}-check")
    setup = br.load_config(config)
    # A mask or selection that misfits is one of the things to be tested, not a bar.
    likelihood = setup.likelihood_with(strict=False)
    result = br.check(
        likelihood, setup.priors, out=out, **_seeded(setup, options), **setup.checking
    )
    _finish(result, out, pdf, options["overwrite"])


@commands.command()
@_config
@_truth("A fiducial value: one for each parameter that is free and has no default.")
@click.option(
    "--k-max",
    type=click.FloatRange(0, min_open=True),
    multiple=True,
    metavar="K",
    help="Another to give the errors for [three below the config's].",
)
@_out("chains/<config name>-forecast")
@_overwrite
@_pdf
def forecast(
    config: Path,
    truth: dict[str, float],
    k_max: tuple[float, ...],
    out: Path | None,
    overwrite: bool,
    pdf: bool,
) -> None:
    """Give the errors to expect of a survey. It needs no galaxies."""
    setup, out = br.load_config(config), out or Path("chains", f"{config.stem}-forecast")
    options: dict[str, Any] = {"k_max": k_max or None, "out": out, "overwrite": overwrite}
    _finish(br.forecast(setup.likelihood, truth, setup.priors, **options), out, pdf, overwrite)


@commands.command()
@_config
@click.option("--run", "fitted", type=_PATH, metavar="DIR", help="Its run; by default, fit it now.")
@click.option("--at", type=_PATH, metavar="TABLE", help="Add velocities to the rows of this table.")
@click.option(
    "--column",
    "own",
    multiple=True,
    metavar="KEY=VALUE",
    help="How that table differs from the catalogue, such as z=zCMB or missing=-999.",
)
@click.option(
    "--smoothing", type=click.FloatRange(0), default=10, help="Of the density, in Mpc/h [10]."
)
@click.option("--cells", type=click.IntRange(2, 512), default=128, help="Along the cube [128].")
@_out("chains/<config name>-fields")
@_overwrite
@_pdf
def fields(
    config: Path,
    fitted: Path | None,
    at: Path | None,
    own: tuple[str, ...],
    out: Path | None,
    **options: Any,
) -> None:
    """Map the density and the velocity, with their errors."""
    from bayesrsd.output.folder import claim

    columns = dict(map(_table_option, own))
    if columns and not at:
        raise InputError("--column describes the table of --at. Give that too.")
    setup, out = br.load_config(config), out or Path("chains", f"{config.stem}-fields")
    with claim(out, options["overwrite"]):  # Better to refuse the folder before the work.
        like = setup.likelihood
        posterior = br.load(fitted) if fitted else br.sample(like, setup.priors, **setup.sampling)
        found = br.reconstruct(like, posterior)
        table = found.add_velocities(at, **columns) if at else None
    found.save(out, at=table, **options)
    _show("\n".join(str(file) for file in sorted(out.glob("[!.]*"))), out)


@commands.command()
@click.argument("folder", type=_PATH, metavar="DIR")
@_out("DIR itself")
@click.option("--overwrite", is_flag=True, help="Replace other files of the same names.")
def pdf(folder: Path, out: Path | None, overwrite: bool) -> None:
    """Write the plots of a finished run, forecast, calibration or check as PDFs."""
    from bayesrsd.output.storage import read_json

    if (folder / "comparison.json").exists():
        raise InputError(
            f"{folder} holds a comparison, whose plots are drawn from the runs themselves. Use "
            f"`bayesrsd compare DIR DIR... --out {folder} --overwrite --pdf`."
        )
    if (file := folder / "calibration.json").exists():
        result: Any = br.Calibration(read_json(file))
    elif (file := folder / "forecast.json").exists():
        result = br.Forecast(read_json(file))
    elif (file := folder / "check.json").exists():
        result = br.Consistency(read_json(file))
    else:
        result = br.load(folder)
    for file in result.save_pdf(out or folder, overwrite=overwrite):
        click.echo(file)


def _template(name: str) -> dict[str, str]:
    """A template's paragraphs by their first word, which is a table's name, even in a comment."""
    text = (Path(__file__).parent / "config" / f"{name}.toml").read_text(encoding="utf-8")
    return {part.lstrip("# ").split()[0]: part for part in text.strip().split("\n\n")}


def _cost(config: Path, options: dict[str, Any]) -> str:
    setup = br.Setup(config, planned=False)
    # It is slow to import, so a config's errors come first.
    from bayesrsd.api.sample import dry_run

    return dry_run(setup.likelihood, setup.priors, **setup.sampling | options)


def _table_option(given: str) -> tuple[str, Any]:
    """KEY=VALUE, with a key of [catalogue]. A list or a table is written as in a config."""
    from bayesrsd.catalogue.options import Columns

    key, _, value = given.partition("=")
    choose("key", key, vars(Columns()))
    try:
        return key, tomllib.loads(f"x = {value}")["x"] if value[:1] in ("[", "{") else value
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"--column {given} is not valid TOML: {error}.") from None


def _seeded(setup: "br.Setup", options: dict[str, Any]) -> dict[str, Any]:
    return options | ({"seed": setup.sampling.get("seed")} if options["seed"] is None else {})


def _finish(result: Any, out: Path, pdf: bool, overwrite: bool) -> None:
    _show(result, out)
    if pdf:
        result.save_pdf(out, overwrite=overwrite)


def _show(result: object, out: Path | None) -> None:
    progress.wipe()
    click.echo(result)
    if out:
        logger.info("The report is %s", out / "report.html")


def _executor(mpi: bool) -> Any:
    """One that lasts as long as the command. Only the first rank returns."""
    if not mpi:
        return None
    from bayesrsd.core.parallel import mpi_executor

    return click.get_current_context().with_resource(mpi_executor())


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


class _Stopped(BaseException):
    """Ctrl-C or SIGTERM; its argument is the signal."""


def _stop(number: int, _: object) -> None:
    raise _Stopped(number)


def main() -> None:
    """Run a command. Bad input exits with status 2, and other failures with 1."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # Not every terminal can show β.
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    gc.set_threshold(20_000)  # The default spends a tenth of a short run on the imports' objects.
    atexit.register(gc.freeze)
    try:
        with progress.clock():
            commands(prog_name="bayesrsd")
    except (InputError, RunError, OSError) as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        sys.exit("Error: out of memory. Lower k_max, or ask for more memory.")
    except _Stopped as stopped:
        click.echo("\nInterrupted. A run, calibrate or check goes on with --resume.", err=True)
        os._exit(128 + stopped.args[0])  # without waiting for threads that are still at work
