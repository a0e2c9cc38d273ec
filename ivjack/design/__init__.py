"""A checked `Design`: a model's variables and their projections."""

from ivjack.design.controls import Controls
from ivjack.design.design import Design
from ivjack.design.leave_out import LeaveOut
from ivjack.design.regression import Regression
from ivjack.design.variables import Variables

__all__ = ["Controls", "Design", "LeaveOut", "Regression", "Variables"]
