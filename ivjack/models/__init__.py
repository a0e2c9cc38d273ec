"""The estimators: one file per family, each with its own covariances."""
