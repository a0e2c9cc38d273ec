"""Draw the README's figure: IVJACK_DATA=... python docs/make_figure.py"""

import os
from pathlib import Path

import pandas as pd

import ivjack

census = pd.read_csv(Path(os.environ["IVJACK_DATA"]) / "ak80.csv.gz")
formula = "lwage ~ [education ~ C(qob):C(yob) + C(qob):C(sob)]"
figure = ivjack.compare(formula, census, absorb="yob + sob").plot()
figure.suptitle("Return to schooling: 329,509 men, 180 instruments")
figure.savefig(Path(__file__).parent / "census.png", dpi=100)
