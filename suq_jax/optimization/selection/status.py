"""Why a selection procedure stopped, as a code that compiled programs can carry."""


class Status:
    """Saved selections hold these codes, so they never change. Plain ints leave a JAX array's type as it is."""

    RUNNING = 0
    ALONE = 1
    INDIFFERENT = 2
    CAP = 3
    BUDGET = 4
    FAILED = 5
    JUMPS = 6
    NOT_NORMAL = 7
    CONSTANTS = 8
    MISFIT = 9
    DEPENDENT = 10
    NONLINEAR = 11


REASONS = (
    "running",
    "one survivor",
    "within delta",
    "cap",
    "budget",
    "not finite",
    "jumps",
    "not normal",
    "constants",
    "misfit",
    "dependent data",
    "nonlinear",
)
"""By code. From "jumps" on, the procedure ended by its own rule but an assumption of its guarantee failed."""

EXPLANATIONS = {
    Status.RUNNING: "The procedure has not finished, so this choice has no guarantee.",
    Status.ALONE: "Every other candidate was eliminated.",
    Status.INDIFFERENT: "No other survivor can be better by more than `delta`.",
    Status.CAP: "The run hit its cap before it could decide, so this choice has no guarantee.",
    Status.BUDGET: "The budget is spent. A fixed budget gives no guarantee.",
    Status.FAILED: "An output was not finite, so this choice means nothing.",
    Status.JUMPS: "The output jumps, which the pathwise gradient misses, so this choice has no guarantee. Leave out "
    "`gradient`.",
    Status.NOT_NORMAL: "Fresh runs are more spread or skewed than the procedure allowed for, as with a rare cost, so "
    "this choice has no guarantee. Raise `replications`.",
    Status.CONSTANTS: "The runs or the data contradict `output_scale`, `data_scale` or `lipschitz`, so this choice has "
    "no guarantee. Raise them.",
    Status.MISFIT: "A stream's data do not follow its family, so this choice has no guarantee. Try another family.",
    Status.DEPENDENT: "The data drift, or are correlated from row to row or between streams, so this choice has no "
    "guarantee. Stream rows that are further apart, or their averages; make related streams one Stream.",
    Status.NONLINEAR: "A rival is better at inputs that the data do not rule out, which the gradients did not "
    "foresee, so this choice has no guarantee. Raise `warmup`.",
}
