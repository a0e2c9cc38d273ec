"""``python -m ivjack``: HFUL on simulated data, to show that the installation works."""

import ivjack
from ivjack.simulation import HausmanEtAl

if __name__ == "__main__":
    data, formula, truth = HausmanEtAl(concentration=100, phi=1.0, truth=1.0).draw(seed=0)
    print(f"Simulated data; the true coefficient of x is {truth:g}.\n")
    print(ivjack.hful(formula, data).summary())
