"""The manual's picture of the treatment center."""

import pandas as pd

import suq_jax as suq
from experiments.common.figures import new_figure, save_figure

DAYS = 10


def main(quick: bool) -> pd.DataFrame:
    """The mean flows of a day."""
    kpis = suq.examples.treatment_center(days=DAYS).observe(0).kpis()
    figure = new_figure(10, 3)
    kpis.plot(figure.add_subplot())
    save_figure(figure, "treatment_center")
    return kpis.flows()
