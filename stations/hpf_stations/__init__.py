"""The station files that ship with hpf-lab."""

from pathlib import Path

__all__ = ["shipped"]


def shipped() -> dict[str, Path]:
    """Each shipped station's file, by name."""
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.yaml"))}
