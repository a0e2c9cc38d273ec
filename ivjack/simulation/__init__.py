"""Simulated designs, a Monte Carlo runner, and higher-order approximations."""

from ivjack.simulation.designs import (
    Draw,
    HahnHausmanKuersteiner,
    HausmanEtAl,
    Judges,
    QuarterOfBirth,
    SimulationDesign,
)
from ivjack.simulation.like import like
from ivjack.simulation.many_covariates import MatsushitaOtsu
from ivjack.simulation.metrics import MonteCarloResults
from ivjack.simulation.runner import monte_carlo
from ivjack.simulation.theory import (
    approximate_bias,
    approximate_mse,
    concentration_parameter,
    liml_median_bias,
    optimal_fuller_constant,
)

__all__ = [
    "Draw",
    "HahnHausmanKuersteiner",
    "HausmanEtAl",
    "Judges",
    "MatsushitaOtsu",
    "MonteCarloResults",
    "QuarterOfBirth",
    "SimulationDesign",
    "approximate_bias",
    "approximate_mse",
    "concentration_parameter",
    "like",
    "liml_median_bias",
    "monte_carlo",
    "optimal_fuller_constant",
]
