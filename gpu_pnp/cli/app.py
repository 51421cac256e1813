"""The commands and their options. Each imports what it needs only when it runs."""

import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gpu_pnp.version import __version__

if TYPE_CHECKING:
    from gpu_pnp.case.definition import Case
    from gpu_pnp.studies.job import Study

app = typer.Typer(
    help="Poisson-Nernst-Planck ion transport on large grids, on NVIDIA GPUs and CPUs.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

CaseFile = Annotated[Path, typer.Argument(metavar="CASE", help="A TOML case file.")]
Result = Annotated[Path, typer.Argument(metavar="RESULT", help="A result store.")]
Out = Annotated[Path, typer.Option("--out", "-o", help="The result store to write.")]
Backend = Annotated[str, typer.Option(help="auto, cuda, cpu or numpy.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a key, as in time.dt=1e-3. Repeatable."
    ),
]
Resume = Annotated[bool, typer.Option("--resume", help="Continue from the last checkpoint.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]
Json = Annotated[bool, typer.Option("--json", help="Print the summary as JSON.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"gpu-pnp {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print it.")
    ] = False,
) -> None:
    pass


def _study_command(make: Callable[..., "Study"]) -> None:
    """A command with the options of every study, and those of `make` after its case."""

    def command(
        case: CaseFile,
        out: Out,
        backend: Backend = "auto",
        settings: Settings = None,
        resume: Resume = False,
        overwrite: Overwrite = False,
        as_json: Json = False,
        **own: Any,
    ) -> None:
        from gpu_pnp.cli import cases, solving

        study = make(cases.read_case(case, settings), **own)
        solving.carry_out(study, case, out, backend, resume, overwrite, as_json)

    *shared, _ = inspect.signature(command).parameters.values()
    _, *extra = inspect.signature(make).parameters.values()
    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*shared, *extra)]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    app.command(make.__name__, help=make.__doc__)(command)


@_study_command
def run(
    case: "Case",
    checkpoint_seconds: Annotated[float, typer.Option(help="Longest wait for a checkpoint.")] = 300,
) -> "Study":
    """Run a case in time."""
    from gpu_pnp.studies.run import Run

    return Run(case, checkpoint_seconds)


@_study_command
def steady(case: "Case") -> "Study":
    """Find a case's steady state."""
    from gpu_pnp.studies.steady import Steady

    return Steady(case)


@_study_command
def sweep(
    case: "Case",
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=FROM:TO:COUNT",
            help="Or KEY=A,B,C. A unit may follow, as in '-0.1:0.1:5 C/m^2'. Repeat it to "
            "change several keys together.",
        ),
    ],
) -> "Study":
    """Find steady states over the values of a key, such as a current-voltage curve."""
    from gpu_pnp.cli.cases import parse_vary
    from gpu_pnp.studies.sweep import Sweep

    return Sweep(case, *parse_vary(vary))


@_study_command
def converge(
    case: "Case",
    accuracy: Annotated[str, typer.Option(help="Of the currents and charges, as in 0.5%.")] = "1%",
) -> "Study":
    """Refine the grid until the steady currents and charges have a small error bar."""
    from gpu_pnp.studies.converge import Converge

    return Converge(case, accuracy)


@_study_command
def impedance(
    case: "Case",
    terminal: Annotated[str, typer.Option(help="The face or electrode to drive.")],
    frequencies: Annotated[
        str, typer.Option(metavar="FROM:TO:COUNT", help="In Hz, evenly in the logarithm. Or A,B,C.")
    ],
) -> "Study":
    """Find a terminal's impedance spectrum about the steady state."""
    from gpu_pnp.studies.impedance import Impedance

    return Impedance(case, terminal, frequencies)


@app.command()
def effective(
    case: Annotated[Path, typer.Argument(metavar="CASE", help="A TOML case file, or a scan.")],
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="A result store to write.")
    ] = None,
    axis: Annotated[list[str] | None, typer.Option(help="Only these, as in x,z.")] = None,
    labels: Annotated[str | None, typer.Option(help="Of a scan's pores, as in 0 or 0,2.")] = None,
    threshold: Annotated[str | None, typer.Option(help="The pores' grey values: LOW,HIGH.")] = None,
    axes: Annotated[str | None, typer.Option(help="A scan's axis order; xyz by default.")] = None,
    backend: Backend = "auto",
    settings: Settings = None,
    resume: Resume = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Find porosity, tortuosity factors, conductivity and transference numbers."""
    from gpu_pnp.cli import cases, solving
    from gpu_pnp.studies.effective import Effective

    options = {"labels": labels, "threshold": threshold, "axes": axes}
    study = Effective(cases.read_case_or_scan(case, settings, options), axis)
    solving.carry_out(study, case, out, backend, resume, overwrite, as_json)


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="The example to print.")] = None,
) -> None:
    """List the shipped cases, or print one."""
    from gpu_pnp.examples import example_names, example_text

    if name is not None:
        sys.stdout.write(example_text(name))
        return
    for each in example_names():
        print(f"{each:18}{example_text(each).splitlines()[0].lstrip('# ')}")


@app.command()
def check(
    case: CaseFile,
    backend: Backend = "auto",
    settings: Settings = None,
    as_json: Json = False,
    figure: Annotated[
        Path | None, typer.Option("--plot", help="Draw the grid and the geometry.")
    ] = None,
) -> None:
    """Validate a case; report its Debye length, resolution, stable dt and memory."""
    from gpu_pnp.cli import cases, checking

    checking.check(cases.read_case(case, settings), case, backend, as_json, figure)


@app.command()
def plot(
    result: Result,
    out: Annotated[Path, typer.Option("--out", "-o", help="A .png, .pdf or .svg file.")],
    species: Annotated[list[str] | None, typer.Option(help="Only these, as in Na,Cl.")] = None,
    slices: Annotated[
        list[str] | None,
        typer.Option("--slice", metavar="AXIS=POSITION", help="Where to cut. Repeatable."),
    ] = None,
    when: Annotated[
        str | None, typer.Option("--time", "--point", help="The time, or a sweep's value.")
    ] = None,
) -> None:
    """Draw one figure that suits a result."""
    from gpu_pnp.cli import plotting

    plotting.plot(result, out, species or [], slices or [], when)


@app.command()
def export(
    result: Result,
    out: Annotated[Path, typer.Option("--out", "-o", help="The folder to write.")],
    overwrite: Overwrite = False,
) -> None:
    """Write a result's fields for ParaView, and its histories and profiles as CSV."""
    from gpu_pnp.store.reading import reading_result
    from gpu_pnp.views.export import export_result

    with reading_result(result, whole=True) as opened:
        print(*export_result(opened, out, overwrite), sep="\n")


@app.command()
def verify(
    backend: Backend = "auto",
    mean: Annotated[list[str] | None, typer.Option(help="Only this mean. Repeatable.")] = None,
    cells: Annotated[list[int] | None, typer.Option(help="Only this size. Repeatable.")] = None,
) -> None:
    """Reproduce the error table of the scheme's paper."""
    from gpu_pnp.cli import health

    health.verify(backend, mean or [], cells or [])


@app.command()
def doctor(
    compile_all: Annotated[
        bool, typer.Option("--compile", help="Compile every CUDA kernel; needs no GPU.")
    ] = False,
) -> None:
    """Report on this machine, and test the kernels on it."""
    from gpu_pnp.cli import health

    (health.compile_report if compile_all else health.doctor)()


@app.command()
def bench(
    size: Annotated[list[str] | None, typer.Option(help="Cells per axis, as in 64,128.")] = None,
    dtype: Annotated[list[str] | None, typer.Option(help="float64, float32.")] = None,
    backend: Annotated[list[str] | None, typer.Option(help="auto, cuda, cpu, numpy.")] = None,
    preconditioner: Annotated[
        list[str] | None, typer.Option(help="auto, jacobi, spectral, multigrid.")
    ] = None,
    job: Annotated[list[str] | None, typer.Option(help="charges3d, nanopore, electrode.")] = None,
    steps: Annotated[int, typer.Option(min=1, help="Steps in each timed repeat.")] = 4,
    repeats: Annotated[int, typer.Option(min=1)] = 3,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="Save the figures as JSON.")
    ] = None,
    figure: Annotated[Path | None, typer.Option("--plot", help="Save a plot.")] = None,
    compare: Annotated[Path | None, typer.Option(help="An earlier JSON file.")] = None,
    as_json: Json = False,
) -> None:
    """Measure throughput. List options take commas, or may be repeated."""
    from gpu_pnp.cli import benchmarks

    chosen = benchmarks.plan(job, size, dtype, backend, preconditioner, steps, repeats)
    benchmarks.bench(chosen, out, figure, compare, as_json)


def main() -> None:
    from gpu_pnp.cli.console import reporting

    with reporting():
        app(prog_name="gpu-pnp")
