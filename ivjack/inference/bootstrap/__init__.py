"""The wild bootstraps of the k-class, and their inversion."""

from ivjack.inference.bootstrap.anderson_rubin import BootstrapAndersonRubin
from ivjack.inference.bootstrap.restricted_efficient import RestrictedEfficient

__all__ = ["BootstrapAndersonRubin", "RestrictedEfficient"]
