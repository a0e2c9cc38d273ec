"""The higher-order theory of Hahn, Hausman and Kuersteiner (2004).

It is for one endogenous regressor and normal errors of unit variance. The paper finds that the
expansions fail under weak identification: they rank estimators wrongly there, and they describe
LIML, Nagar and JIVE, which have no moments, worst of all.
"""

import numpy as np
from scipy import stats

from ivjack._typing import Seed
from ivjack.exceptions import check_choice, check_count, check_number, check_share

_ESTIMATORS = ("tsls", "liml", "fuller", "nagar", "jn2sls", "jive")


def concentration_parameter(n: int, rsquared: float) -> float:
    """Return ``n R^2 / (1 - R^2)``, for the population R-squared of the first stage."""
    check_share("rsquared", rsquared)
    return check_count("n", n) * rsquared / (1 - rsquared)


def optimal_fuller_constant(rho: float) -> float:
    """Return ``3 + 1 / rho^2``, the constant with the least higher-order mean squared error."""
    check_share("the size of rho", abs(rho))
    return 3 + 1 / rho**2 if rho else np.inf


def _checked_concentration(estimator: str, n: int, k: int, rsquared: float, rho: float) -> float:
    check_choice("estimator", estimator, _ESTIMATORS)
    check_count("k", k)
    check_share("the size of rho", abs(rho))
    if not (concentration := concentration_parameter(n, rsquared)):
        raise ValueError("The expansions need rsquared above 0.")
    return concentration


def approximate_mse(
    estimator: str, n: int, k: int, rsquared: float, rho: float, c: float = 1, refined: bool = True
) -> float:
    """Return the mean squared error to second order (equations 6 to 9 and appendix C).

    Do not rely on it when the concentration parameter is small: regressed on these values, the
    paper's simulated errors have slopes below 0.1 in place of 1, and Fuller's can be negative.

    Parameters
    ----------
    estimator : {"tsls", "liml", "fuller", "nagar", "jn2sls", "jive"}
    n, k : int
        Rows and instruments.
    rsquared : float
        Of the first stage, in the population.
    rho : float
        The correlation of the two errors.
    c : float
        Fuller's constant.
    refined : bool
        Keep Fuller's terms that do not grow with k. Without them it equals LIML's.
    """
    concentration = _checked_concentration(estimator, n, k, rsquared, rho)
    second = {"tsls": k * rho**2, "liml": 1 - rho**2, "fuller": 1 - rho**2}.get(
        estimator, 1 + rho**2
    ) * k
    if estimator == "fuller" and refined:
        second += rho**2 * (c**2 - 6 * check_number("c", c, least=0) + 7) + 2 - 2 * c
    return 1 / concentration + second / concentration**2


def approximate_bias(
    estimator: str, n: int, k: int, rsquared: float, rho: float, c: float = 1
) -> float:
    """Return the mean bias to second order; the arguments are those of `approximate_mse`.

    For 2SLS, Nagar, JN2SLS and JIVE it keeps only the term that grows with k, as the paper does.
    Like `approximate_mse`, it fails under weak identification.
    """
    concentration = _checked_concentration(estimator, n, k, rsquared, rho)
    return {"tsls": k, "liml": -1, "fuller": c - 1}.get(estimator, 0) * rho / concentration


def liml_median_bias(
    n: int,
    k: int,
    rsquared: float,
    rho: float,
    reps: int = 10_000,
    seed: Seed = 0,
    limit: bool = True,
) -> float:
    """Simulate LIML's median bias under Staiger and Stock's weak-instrument asymptotics.

    The usual expansion puts this bias at 0, which is wrong when identification is weak.

    Parameters
    ----------
    n, k, rsquared, rho
        As for `approximate_mse`.
    reps : int
    seed : int
    limit : bool
        Draw from the limit distribution itself. If False, put finite-sample moments into its
        formula, as section 5.3 of the paper does; that goes astray when k / n is not small.
    """
    check_share("the size of rho", abs(rho))
    check_count("n", n, least=check_count("k", k) + 2)
    rng = np.random.default_rng(seed)
    errors = np.array([[1, rho], [rho, 1]])
    scores = rng.normal(size=(check_count("reps", reps), k, 2)) @ np.linalg.cholesky(errors).T
    signal = np.outer(np.full(k, np.sqrt(concentration_parameter(n, rsquared) / k)), [0, 1])
    moments = rotated = signal + scores
    noise = errors
    if not limit:
        gram = stats.wishart(n, np.eye(k) / n).rvs(reps, random_state=rng).reshape(reps, k, k)
        root = np.linalg.cholesky(gram)
        moments, rotated = signal + root @ scores, root.transpose(0, 2, 1) @ signal + scores
        noise = stats.wishart(n - k, errors / n).rvs(reps, random_state=rng).reshape(reps, 2, 2)
    least = np.linalg.eigvals(
        np.linalg.solve(noise, rotated.transpose(0, 2, 1) @ rotated)
    ).real.min(axis=1)
    products = moments.transpose(0, 2, 1) @ moments
    return float(np.median((products[:, 0, 1] - least * rho) / (products[:, 1, 1] - least)))
