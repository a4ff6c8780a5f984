"""Importing qm-qua so that it prints nothing and sends nothing."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

__all__ = ["qm", "qua"]

_NO_PRINTING = "QM_DISABLE_STREAMOUTPUT"


@contextmanager
def _without_its_handlers() -> Iterator[None]:
    """On import it logs to stdout, where our JSON goes, and to its maker if ~/.qm says so.

    If the lab has imported it already, its logging stays as the lab has it.
    """
    logger, was_set = logging.getLogger("qm"), _NO_PRINTING in os.environ
    handlers = list(logger.handlers)
    os.environ.setdefault(_NO_PRINTING, "1")
    try:
        yield
    finally:
        logger.handlers[:] = handlers
        if not was_set:
            del os.environ[_NO_PRINTING]


with _without_its_handlers():
    import qm
    from qm import qua

# It switches on the warnings about its own use of marshmallow, which no user can act on.
warnings.filterwarnings("ignore", "The `context` parameter is deprecated", module=r"qm\.")
