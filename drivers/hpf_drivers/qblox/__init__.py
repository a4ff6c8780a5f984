"""A Qblox Cluster behind the three roles. The compiler works without the ``qblox`` extra."""

from .compiler import CompiledCluster, compile_cluster
from .link import ClusterLink
from .roles import QbloxAWG, QbloxController, QbloxDigitizer

__all__ = [
    "ClusterLink",
    "CompiledCluster",
    "QbloxAWG",
    "QbloxController",
    "QbloxDigitizer",
    "compile_cluster",
]
