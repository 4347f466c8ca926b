"""Checks to run on your own model, observation operator or covariance before assimilating."""

from pyda.checks._covariance import check_covariance
from pyda.checks._functions import check_model, check_operator
from pyda.checks._report import Finding, Report

__all__ = ["Finding", "Report", "check_covariance", "check_model", "check_operator"]
