"""What an instrument says of its own state before a run."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, Self

from .errors import InstrumentError

Status = Literal["ok", "warning", "fault"]


@dataclass(frozen=True)
class Finding:
    """One line of the pre-flight list.

    Attributes:
        item: What was looked at, as in "awg5208 reference".
        found: What the instrument answered.
        status: A warning may spoil a result; a fault would.
        remedy: What to do about a warning or a fault.
    """

    item: str
    found: str
    status: Status = "ok"
    remedy: str = ""

    @classmethod
    def judged(
        cls, item: str, found: str, good: bool, remedy: str, otherwise: Status = "fault"
    ) -> Self:
        """Make a finding from the outcome of a test.

        Args:
            item: What was looked at.
            found: What the instrument answered.
            good: Whether that is as it should be.
            remedy: What to do if it is not.
            otherwise: The status if it is not.

        Returns:
            The finding, which has a remedy only if it needs one.
        """
        return cls(item, found) if good else cls(item, found, otherwise, remedy)

    @classmethod
    def unchecked(cls, item: str, wanted: str) -> Self:
        """Make the warning that ``item`` could not be asked for, and that ``wanted`` must hold."""
        return cls(item, "not checked", "warning", f"The driver cannot tell. See that {wanted}")

    def __str__(self) -> str:
        return f"{self.item}: {self.found}" + (f". {self.remedy}" if self.remedy else "")


def refuse_faults(instrument: str, findings: Iterable[Finding]) -> None:
    """Raise `InstrumentError` if any finding is a fault.

    Args:
        instrument: The name that the error starts with.
        findings: The list to look through. The error names every fault in it.
    """
    faults = [str(finding) for finding in findings if finding.status == "fault"]
    if faults:
        raise InstrumentError(instrument, "; ".join(faults))
