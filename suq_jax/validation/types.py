"""The forms in which a history can be given. `validate` says what each means."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

Observed: TypeAlias = ArrayLike | pd.Series | pd.DataFrame | Mapping[str, ArrayLike]
"""What the real system did: a value for each epoch and KPI."""

Replications: TypeAlias = ArrayLike | Sequence[ArrayLike] | pd.Series | pd.DataFrame
Simulated: TypeAlias = Replications | Mapping[str, Replications]
"""What the twin did: a value for each epoch, replication and KPI."""

PerKpi: TypeAlias = float | np.ndarray
"""A number for one KPI, and an array for several."""
