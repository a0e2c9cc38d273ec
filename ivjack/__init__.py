"""Instrumental-variable estimators that stay reliable when instruments are many or weak."""

from ivjack import exceptions, plots, simulation
from ivjack.api import compare, function_for
from ivjack.inference.el_solver import empirical_likelihood
from ivjack.inference.outcomes import ConfidenceSet, TestResult
from ivjack.models.cue import CUE, JCUE
from ivjack.models.feful import FEFUL, FEJIV, FELIM
from ivjack.models.gmm import GMM
from ivjack.models.hlim import HFUL, HLIM
from ivjack.models.jackknife_gmm import JackknifeGMM
from ivjack.models.jive import JIVE
from ivjack.models.jn2sls import IVJackknife
from ivjack.models.kclass import LIML, TSLS, Fuller, KClass, Nagar
from ivjack.models.ujive import CJIVE, IJIVE, UJIVE
from ivjack.moved import keep_earlier_paths
from ivjack.resampling import JackknifeResults, jackknife
from ivjack.results.iv import IVResults
from ivjack.semiparametric.average_derivative import AverageDerivative
from ivjack.semiparametric.effects import ATE, WeightedAverageDerivative
from ivjack.semiparametric.kernel_moments import KernelMoments
from ivjack.semiparametric.many_covariates import ManyCovariates
from ivjack.studies.comparison import Comparison

__version__ = "0.1.0"

keep_earlier_paths()

kclass = function_for(KClass)
tsls = function_for(TSLS)
nagar = function_for(Nagar)
liml = function_for(LIML)
fuller = function_for(Fuller)
jn2sls = function_for(IVJackknife)
jive = function_for(JIVE)
hlim = function_for(HLIM)
hful = function_for(HFUL)
ujive = function_for(UJIVE)
ijive = function_for(IJIVE)
cjive = function_for(CJIVE)
fejiv = function_for(FEJIV)
felim = function_for(FELIM)
feful = function_for(FEFUL)
gmm = function_for(GMM)
cue = function_for(CUE)
jcue = function_for(JCUE)
many_covariates = function_for(ManyCovariates)
average_derivative = function_for(AverageDerivative)
kernel_moments = function_for(KernelMoments)
ate = function_for(ATE)
weighted_average_derivative = function_for(WeightedAverageDerivative)

__all__ = [
    "ATE",
    "CJIVE",
    "CUE",
    "FEFUL",
    "FEJIV",
    "FELIM",
    "GMM",
    "HFUL",
    "HLIM",
    "IJIVE",
    "JCUE",
    "JIVE",
    "LIML",
    "TSLS",
    "UJIVE",
    "AverageDerivative",
    "Comparison",
    "ConfidenceSet",
    "Fuller",
    "IVJackknife",
    "IVResults",
    "JackknifeGMM",
    "JackknifeResults",
    "KClass",
    "KernelMoments",
    "ManyCovariates",
    "Nagar",
    "TestResult",
    "WeightedAverageDerivative",
    "ate",
    "average_derivative",
    "cjive",
    "compare",
    "cue",
    "empirical_likelihood",
    "exceptions",
    "feful",
    "fejiv",
    "felim",
    "fuller",
    "gmm",
    "hful",
    "hlim",
    "ijive",
    "jackknife",
    "jcue",
    "jive",
    "jn2sls",
    "kclass",
    "kernel_moments",
    "liml",
    "many_covariates",
    "nagar",
    "plots",
    "simulation",
    "tsls",
    "ujive",
    "weighted_average_derivative",
]
