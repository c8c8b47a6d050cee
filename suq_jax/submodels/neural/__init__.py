"""Neural networks as submodels: classifiers, regressors and generative input models."""
