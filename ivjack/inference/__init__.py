"""Tests and confidence sets, as functions of a `Design` and residuals."""
