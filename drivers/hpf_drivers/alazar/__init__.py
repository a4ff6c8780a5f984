"""The AlazarTech ATS9360 as the digitizer."""

from .ats9360 import ATS9360
from .card import ATS9360Card

__all__ = ["ATS9360", "ATS9360Card"]
