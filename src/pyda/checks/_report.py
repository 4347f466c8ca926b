"""What a check found."""

import textwrap
from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """The outcome of one test.

    Attributes
    ----------
    name : str
    passed : bool
    figure : float
        What was measured: a count, a relative error, an order or an eigenvalue.
    detail : str
        The figure in words.
    advice : str
        What to look at if the test failed.
    note : bool
        Whether the advice is worth reading although the test passed.

    Examples
    --------
    >>> from pyda.checks import check_covariance
    >>> check_covariance([[1.0, 2.0], [2.0, 1.0]])["positivity"].passed
    False
    """

    name: str
    passed: bool
    figure: float
    detail: str
    advice: str
    note: bool = False


@dataclass(frozen=True, repr=False)
class Report:
    """The findings of a check: true if all passed, a table when printed, and indexed by name.

    Attributes
    ----------
    subject : str
    findings : tuple of Finding

    Examples
    --------
    >>> from pyda.checks import check_covariance
    >>> report = check_covariance([[1.0, 2.0], [2.0, 1.0]])
    >>> bool(report), [finding.name for finding in report.failures]
    (False, ['positivity'])
    """

    subject: str
    findings: tuple[Finding, ...]

    @property
    def failures(self) -> tuple[Finding, ...]:
        """The findings that did not pass."""
        return tuple(finding for finding in self.findings if not finding.passed)

    def __bool__(self) -> bool:
        return not self.failures

    def __getitem__(self, name: str) -> Finding:
        return {finding.name: finding for finding in self.findings}[name]

    def __repr__(self) -> str:
        total = len(self.findings)
        lines = [f"{self.subject}: {total - len(self.failures)} of {total} passed"]
        width = max((len(finding.name) for finding in self.findings), default=0)
        for finding in self.findings:
            verdict = "FAIL" if not finding.passed else "note" if finding.note else "ok  "
            lines.append(f"  {verdict}  {finding.name:{width}}  {finding.detail}")
            if finding.note or not finding.passed:
                lines += [" " * 8 + line for line in textwrap.wrap(finding.advice, 80)]
        return "\n".join(lines)


def within(name: str, error: float, limit: float, advice: str) -> Finding:
    """Return the finding that a relative error is at most `limit`. NaN is not."""
    detail = f"relative error {error:.1e} (limit {limit:.0e})"
    return Finding(name, bool(error <= limit), float(error), detail, advice)


def none_of(name: str, count: int, what: str, advice: str) -> Finding:
    """Return the finding that there are none of `what`."""
    return Finding(name, bool(count == 0), float(count), f"{count} {what}", advice)
