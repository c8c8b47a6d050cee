"""`suq design` and `suq analyze`: a study with a simulator outside Python."""

from pathlib import Path

import click

from suq_jax.cli import shared
from suq_jax.core.limits import LIMITS
from suq_jax.io.options import ReadOptions
from suq_jax.io.writing import TABLE_SUFFIXES

LAWS = {
    "normal": "Normal",
    "exponential": "Exponential",
    "gamma": "Gamma",
    "lognormal": "LogNormal",
    "weibull": "Weibull",
}


@click.command()
@click.option(
    "--fit",
    "fits",
    type=(str, click.Choice(list(LAWS), case_sensitive=False), shared.INPUT, str),
    multiple=True,
    metavar="NAME LAW FILE COL",
    help=f"A submodel whose instances are parameters fitted to resamples of a column. LAW: {', '.join(LAWS)}.",
)
@click.option(
    "--resample",
    "resamples",
    type=(str, shared.INPUT),
    multiple=True,
    metavar="NAME FILE",
    help="A submodel whose instances are resamples of a table's rows, for the other tool to fit or replay.",
)
@click.option(
    "--given",
    type=(str, click.IntRange(2, LIMITS["instances"])),
    multiple=True,
    metavar="NAME COUNT",
    help="A submodel whose instances, numbered from 0, were made elsewhere.",
)
@click.option("--cluster", metavar="COL", help="Resample whole clusters, such as days, in all the files together.")
@click.option("--out", type=shared.FOLDER, required=True, metavar="DIR", help="A new or empty folder to write to.")
@click.option(
    "--format", "suffix", type=click.Choice([s[1:] for s in TABLE_SUFFIXES]), default="csv", show_default=True
)
@shared.size_options
@click.option(
    "--common-numbers", is_flag=True, help="Give blocks of configurations the same seeds: fewer runs will do."
)
@shared.reader_options
@shared.seed_option
@shared.json_option
def design(
    fits: tuple[tuple[str, str, Path, str], ...],
    resamples: tuple[tuple[str, Path], ...],
    given: tuple[tuple[str, int], ...],
    cluster: str | None,
    out: Path,
    suffix: str,
    common_numbers: bool,
    reading: ReadOptions,
    seed: int,
    as_json: bool,
    **sizes: int | None,
) -> None:
    """Plan the runs of a study for another simulation tool.

    Writes runs.csv, with a seed and an instance of each submodel for every replication, and a table of instances
    for each submodel. Run each row, add a column for each KPI, and give the table to `suq analyze`.
    """
    from suq_jax.cli import design_files

    names = [str(name) for name, *_ in (*fits, *resamples, *given)]
    design_files.check_request(names, out)
    laws = [(name, LAWS[law], path, column) for name, law, path, column in fits]
    tables = design_files.make_tables(laws, resamples, given, cluster, reading, suffix, seed, sizes, common_numbers)
    files = design_files.write_tables(tables, out, suffix)
    runs = len(tables[design_files.RUNS])
    lines = [f"{files[name]}: {len(table):,} rows" for name, table in tables.items()]
    command = f"suq analyze RUNS --kpi COL --submodels {','.join(names)}"
    if resampled := [str(name) for name, *_ in (*fits, *resamples)]:
        command += f" --bootstrap {','.join(resampled)}"
    lines.append(f"Run all {runs:,} rows, add the outputs, and then: {command}")
    shared.Output(as_json).show("\n".join(lines), {"runs": runs, "files": files})


@click.command()
@click.argument("runs", type=shared.INPUT)
@click.option("--kpi", "kpis", metavar="COL", multiple=True, required=True, help="The output, or several with commas.")
@click.option("--submodels", metavar="A,B,C", multiple=True, required=True, help="The columns of instance labels.")
@click.option("--bootstrap", metavar="A,B", multiple=True, help="Those whose instances are refits to resampled data.")
@click.option("--posterior", metavar="A,B", multiple=True, help="Those whose instances are drawn from a posterior.")
@click.option(
    "--common-numbers/--independent",
    default=None,
    help="Whether the configurations shared their random streams. By default, runs with the same seed did.",
)
@shared.level_option
@shared.save_option
@shared.reader_options
@shared.result_options
def analyze(
    runs: Path,
    kpis: tuple[str, ...],
    submodels: tuple[str, ...],
    bootstrap: tuple[str, ...],
    posterior: tuple[str, ...],
    common_numbers: bool | None,
    level: float,
    save: Path | None,
    reading: ReadOptions,
    output: shared.Output,
    **_: object,
) -> None:
    """Give the interval and attribution for another tool's runs.

    RUNS has a row for each replication, in any order. Labels may be text, replications unequal, and
    configurations missing.
    """
    import suq_jax as suq
    from suq_jax.cli.presenting import present
    from suq_jax.core.types import Kind
    from suq_jax.io.tables import read_table

    table = read_table(runs, reading, [*shared.names(kpis), *shared.names(submodels)])

    def columns(values: tuple[str, ...]) -> list[str]:
        """A name that itself holds a comma is not split."""
        return [name for value in values for name in ([value] if value in table else shared.names(value))]

    if both := set(columns(bootstrap)) & set(columns(posterior)):
        raise suq.SuqError(f"{min(both)!r} is named under both --bootstrap and --posterior.")
    kinds: dict[str, Kind] = dict.fromkeys(columns(bootstrap), "bootstrap")
    kinds |= dict.fromkeys(columns(posterior), "posterior")
    result = suq.analyze(
        table, kpi=columns(kpis), submodels=columns(submodels), kinds=kinds, common_numbers=common_numbers
    )
    text, data = present(result, level)
    output.finish(result, text=text, data={"kpis": data}, save=save, title=str(runs), level=level)
