"""`suq validate` and `suq monitor`: a twin's predictions against what the real system did."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from suq_jax.cli import shared
from suq_jax.core.errors import SuqError, warn
from suq_jax.io.options import ReadOptions

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from suq_jax.io.tables import Table
    from suq_jax.validation import Monitoring, Validation

LAYOUTS = """\b
Give two long tables, whose shared numeric columns are the KPIs:
  OBSERVED has a row per epoch, SIMULATED a row per epoch and replication.
Or give one wide table and --observed:
  a row per epoch, in which the other numeric columns are replications.
"""

history_options = shared.options(
    click.argument("observed", type=shared.INPUT),
    click.argument("simulated", type=shared.INPUT, required=False),
    click.option("--epoch", required=True, metavar="COL", help="The column that names the epoch."),
    click.option("--observed", "column", metavar="COL", help="In one wide table, the column of observations."),
    click.option("--kpi", multiple=True, metavar="A,B", help="In two long tables, test only these columns."),
    click.option(
        "--alpha",
        type=click.FloatRange(0, 1, min_open=True, max_open=True),
        default=0.05,
        metavar="P",
        help="The probability of faulting an aligned twin.  [default: 0.05]",
    ),
)


@click.command(epilog=LAYOUTS)
@history_options
@click.option("--window", type=click.IntRange(min=1), metavar="N", help="Test only the last N epochs.")
@click.option("--method", type=click.Choice(["omnibus", "stepdown"]), help="[default: omnibus]")
@click.option("--marginal", type=click.Choice(["ad", "ks"]), help="For stepdown.  [default: ad]")
@click.option("--joint", type=click.Choice(["t1", "t2", "t3"]), help="For stepdown.  [default: t2]")
@click.option("--resamples", type=click.IntRange(min=1), metavar="N", help="[default: 9999]")
@shared.result_options
@shared.reader_options
def validate(
    alpha: float,
    window: int | None,
    method: str | None,
    marginal: str | None,
    joint: str | None,
    resamples: int | None,
    seed: int,
    output: shared.Output,
    **inputs: Any,
) -> None:
    """Test whether a twin matches the real system."""
    from suq_jax import validation

    given = shared.given(window=window, method=method, marginal=marginal, joint=joint, resamples=resamples)
    result = validation.validate(*_read(**inputs), key=seed, alpha=alpha, **given)
    output.finish(result, text=str(result), data=_verdict(result))


@click.command(epilog=LAYOUTS)
@history_options
@shared.result_options
@shared.reader_options
def monitor(alpha: float, seed: int, output: shared.Output, **inputs: Any) -> None:
    """Find whether and when a twin drifted.

    Run it again whenever the tables grow: the probability that an aligned twin ever raises the alarm stays at
    most alpha. Epochs that are numbers, dates or times are taken in ascending order, and text in the order of the
    observed rows.
    """
    from suq_jax import validation

    result = validation.monitor(*_read(**inputs), key=seed, alpha=alpha)
    rows = result.table.to_dict("records")
    for row in rows:
        for name in ("alarm", "since"):
            row[f"{name}_epoch"] = result.label(row[name]) if row["rejected"] else None
    alarm = {"alarm": result.alarm, "alarm_epoch": None if result.alarm is None else result.label(result.alarm)}
    output.finish(result, text=str(result), data=_verdict(result) | {"table": rows} | alarm)


def _verdict(result: "Validation | Monitoring") -> dict[str, object]:
    return {
        "rejected": result.rejected,
        "p_value": result.p_value,
        "epochs": result.epochs,
        "missing": result.missing,
        "table": result.table.to_dict("records"),
    }


def _read(
    observed: Path, simulated: Path | None, epoch: str, column: str | None, kpi: tuple[str, ...], reading: ReadOptions
) -> "tuple[pd.DataFrame | pd.Series, pd.DataFrame | np.ndarray]":
    from suq_jax.io.tables import read_table

    if simulated is not None and column is None:
        wanted = shared.names(kpi)
        real, twin = (read_table(path, reading, [epoch, *wanted]) for path in (observed, simulated))
        return _long_tables(real, twin, epoch, wanted)
    if simulated is None and column is not None and not kpi:
        return _wide_table(read_table(observed, reading, [epoch, column]), epoch, column)
    raise click.UsageError("Give either two long tables (and --kpi, if you like), or one wide table and --observed.")


def _long_tables(real: "Table", twin: "Table", epoch: str, wanted: list[str]) -> "tuple[pd.DataFrame, pd.DataFrame]":
    import pandas as pd

    epoch = real.find(epoch)
    kpis = [real.find(name) for name in wanted] or _shared_kpis(real, twin, epoch)
    if epoch in kpis:
        raise SuqError(f"{epoch!r} cannot be both the epoch and a KPI.")
    observed, simulated = (
        pd.DataFrame({kpi: table.numbers(kpi, blanks=True) for kpi in kpis}, table.keys(epoch).rename(epoch))
        for table in (real, twin)
    )
    _check_one_row_each(real, observed.index, " The observed table comes first, and the simulated one second.")
    return observed, simulated


def _shared_kpis(real: "Table", twin: "Table", epoch: str) -> list[str]:
    """A column that is numeric in one table only counts too, so that the reader reports its text."""
    numeric = real.numeric_columns()
    simulated = twin.numeric_columns()
    in_both = [name for name in real.columns if name != epoch and name in twin]
    kpis = [name for name in in_both if name in numeric or twin.find(name) in simulated]
    if not kpis:
        raise SuqError(
            f"The tables share no numeric column besides the epoch. {real.name} has {', '.join(real.columns)}; "
            f"{twin.name} has {', '.join(twin.columns)}."
        )
    if untested := [name for name in numeric if name not in (epoch, *kpis)]:
        warn(f"Not tested, because {twin.name} has no such column: {', '.join(untested)}.")
    return kpis


def _wide_table(table: "Table", epoch: str, column: str) -> "tuple[pd.Series, np.ndarray]":
    import numpy as np
    import pandas as pd

    epoch = table.find(epoch)
    column = table.find(column)
    members = [name for name in table.numeric_columns() if name not in (epoch, column)]
    if epoch == column or not members:
        raise SuqError(f"{table.name} needs an epoch column, an observed column and numeric columns of replications.")
    observed = pd.Series(table.numbers(column, blanks=True), table.keys(epoch).rename(epoch), name=column)
    _check_one_row_each(table, observed.index, "")
    return observed, np.column_stack([table.numbers(name, blanks=True) for name in members])


def _check_one_row_each(table: "Table", epochs: "pd.Index", advice: str) -> None:
    if not epochs.is_unique:
        position = int(epochs.duplicated().argmax())
        problem = f"epoch {epochs[position]} comes again, but there is one observation per epoch.{advice}"
        raise table.error(position, epochs.name, problem)
