"""The public data sets, read from the folder that IVJACK_DATA names, and their formulas."""

import os
from functools import cache
from pathlib import Path

import pandas as pd

AK30 = "lwage ~ C(yob) + [education ~ C(qob):C(yob)]"
AK180 = "lwage ~ C(yob) + C(sob) + [education ~ C(qob):C(yob) + C(qob):C(sob)]"
AK180_BARE = "lwage ~ [education ~ C(qob):C(yob) + C(qob):C(sob)]"
AK1530 = "lwage ~ [education ~ C(qob):C(yob):C(sob)]"
PATENTS = "ln_total_patents_appl ~ [dallowed ~ C(examiner)]"
BAIL = "guilt ~ black + white + [jail3 ~ C(judge_pre)]"
CARD = "lwage ~ exper + expersq + black + south + [educ ~ nearc2 + nearc4]"
MROZ = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"


def folder():
    return Path(os.environ["IVJACK_DATA"]) if os.environ.get("IVJACK_DATA") else None


@cache
def read(name):
    return pd.read_csv(folder() / f"{name}.csv.gz")
