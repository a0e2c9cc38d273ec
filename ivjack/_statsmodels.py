"""statsmodels' base classes, with the types that it does not ship.

A type checker lets any attribute pass on a class whose base it cannot read.
"""

from os import PathLike
from typing import IO, TYPE_CHECKING, Self

from statsmodels.base import model, wrapper
from statsmodels.stats.contrast import ContrastResults

from ivjack._typing import FloatArray, Hypothesis

if TYPE_CHECKING:

    class Model:
        @property
        def endog_names(self) -> str: ...

        @property
        def exog_names(self) -> list[str]: ...

    class Results:
        def f_test(
            self,
            r_matrix: Hypothesis,
            cov_p: FloatArray | None = None,
            invcov: FloatArray | None = None,
        ) -> ContrastResults: ...

        def save(
            self, fname: str | PathLike[str] | IO[bytes], remove_data: bool = False
        ) -> None: ...

        @classmethod
        def load(cls, fname: str | PathLike[str] | IO[bytes]) -> Self: ...

else:
    Model = model.Model

    class Results(model.LikelihoodModelResults, wrapper.ResultsWrapper):
        """Results that are their own wrapper: stargazer knows labelled ones by that class."""

        __getattribute__, __dir__ = object.__getattribute__, object.__dir__
        use_t = False

        @property
        def _results(self) -> Self:
            return self
