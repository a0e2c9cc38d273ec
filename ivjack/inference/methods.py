"""The tests of the endogenous coefficients, by the name that `test_coef` knows them by.

``"auto"`` is no test of its own: `ivjack.validity.automatic` chooses one of these.
"""

from ivjack.inference.anderson_rubin import AndersonRubin
from ivjack.inference.bootstrap import BootstrapAndersonRubin, RestrictedEfficient
from ivjack.inference.coefficient_test import CoefficientTest
from ivjack.inference.empirical_likelihood import JackknifeLikelihood, ModifiedJackknifeLikelihood
from ivjack.inference.jackknife_ar import JackknifeAndersonRubin
from ivjack.inference.jackknife_score import JackknifeScore
from ivjack.inference.restricted_score import RestrictedScore
from ivjack.inference.robust_score import RobustLikelihoodRatio, RobustScore
from ivjack.inference.score import ConditionalLikelihoodRatio, Score
from ivjack.inference.tf import AdjustedT

COEFFICIENT_TESTS: dict[str, type[CoefficientTest]] = {
    "ar": AndersonRubin,
    "lm": Score,
    "clr": ConditionalLikelihoodRatio,
    "robust_lm": RobustScore,
    "robust_clr": RobustLikelihoodRatio,
    "tf": AdjustedT,
    "jackknife_ar": JackknifeAndersonRubin,
    "jel": JackknifeLikelihood,
    "mjel": ModifiedJackknifeLikelihood,
    "jackknife_score": JackknifeScore,
    "restricted_score": RestrictedScore,
    "bootstrap": RestrictedEfficient,
    "bootstrap_ar": BootstrapAndersonRubin,
}
