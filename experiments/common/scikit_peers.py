"""scikit-learn's estimators, in a form that its old and new versions both take."""

from sklearn.linear_model import LogisticRegression


def scikit_logistic(penalty: float, **options) -> LogisticRegression:
    has_alpha = "alpha" in LogisticRegression().get_params()  # It replaces C from version 1.10.
    return LogisticRegression(**({"alpha": penalty} if has_alpha else {"C": 1 / penalty}), **options)
