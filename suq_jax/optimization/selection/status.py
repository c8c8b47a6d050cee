"""Why a selection procedure stopped, as a code that compiled programs can carry."""


class Status:
    """Saved selections hold these codes, so they never change. Plain ints leave a JAX array's type as it is."""

    RUNNING = 0
    ALONE = 1
    INDIFFERENT = 2
    CAP = 3
    BUDGET = 4
    FAILED = 5


REASONS = ("running", "one survivor", "within delta", "cap", "budget", "not finite")
"""By code."""

EXPLANATIONS = {
    Status.RUNNING: "The procedure has not finished, so this choice has no guarantee.",
    Status.ALONE: "Every other candidate was eliminated.",
    Status.INDIFFERENT: "No other survivor can be better by more than `delta`.",
    Status.CAP: "The run hit its cap before it could decide, so this choice has no guarantee.",
    Status.BUDGET: "The budget is spent. A fixed budget gives no guarantee.",
    Status.FAILED: "An output was not finite, so this choice means nothing.",
}
