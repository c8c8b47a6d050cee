import jax
import numpy as np
import pandas as pd
import pytest

import suq_jax as suq
from suq_jax.queueing import Forecasts


def test_instances_that_all_epochs_share_are_not_taken_for_shared_seeds():
    def simulator(key, models, state):
        return {"calls": state + models["level"] + jax.random.normal(key)}

    submodels = {"level": suq.Instances(np.linspace(-2, 2, 8))}
    result = suq.quantify(simulator, submodels, key=0, states=np.zeros(60), instances=8, stacks=2, replications=2)
    real = pd.DataFrame({"epoch": np.arange(60), "calls": np.random.default_rng(0).normal(0, 1.6, 60)})
    with pytest.warns(suq.SuqWarning, match="same seeds"):
        suq.monitor(real, result.to_frame().rename(columns={"state": "epoch"}), key=0)
    assert suq.monitor(*Forecasts(result, real).validation_tables(), key=0).warnings == ()
