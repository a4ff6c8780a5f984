"""Values that QCoDeS has moved out of a database, into a netCDF file."""

from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hpf_drivers import InputError

from .adapter import DataSet

_NEARBY_FOLDERS = 3


class MovedValues:
    """The values of ``dataset``, which has none in its database.

    Attributes:
        path: The file that they were read from.
    """

    def __init__(self, dataset: DataSet, partial: bool) -> None:
        # Slow to import, and seldom needed.
        import xarray as xr
        from cf_xarray.coding import decode_compress_to_multi_index

        self._partial = partial
        database = Path(str(dataset.path_to_db))
        recorded = dataset.export_info.export_paths.get("nc")
        lost = f"the values of run {dataset.run_id} are not in {database}"
        if recorded is None:
            raise InputError(f"{lost}, which does not say where they went")
        problem = "is not there"
        for path in filter(Path.is_file, _places(recorded, database.parent)):
            try:
                values = xr.load_dataset(path, engine="h5netcdf")
            except (OSError, ValueError) as error:
                problem = f"cannot be read ({error})"
                continue
            if values.attrs.get("guid") == dataset.guid:
                self.path = path
                # QCoDeS lists in this form the points of two axes that fill no grid.
                self._values = decode_compress_to_multi_index(values)  # type: ignore[no-untyped-call]
                return
            problem = "holds another run"
        raise InputError(
            f"{lost}: QCoDeS moved them to {recorded}, which {problem}. Put that file back, or "
            "beside the database"
        )

    def of(self, name: str, beside: str | None = None) -> NDArray[Any]:
        """As `StoredRun.values`, but flat. Points with two axes come in the order of their grid."""
        measured = self._values.get(beside or name)
        if measured is None or name not in self._values:
            return np.zeros(0)
        spread = self._values[name].variable.set_dims(dict(measured.sizes))
        values: NDArray[Any] = spread.values.ravel()
        if not self._partial:
            return values
        # QCoDeS pads with NaN a variable that stopped sooner than others, and a grid's holes.
        if measured.ndim == 1:
            return values[: np.flatnonzero(measured.notnull().values).max(initial=-1) + 1]
        filled = self._values.notnull().to_dataarray().any("variable").values.ravel()
        return np.asarray(values[filled])


def _places(recorded: str, folder: Path) -> Iterator[Path]:
    """Where the file was written, and where it is if it has travelled with the database."""
    yield Path(recorded)
    # A Windows path splits at either slash, so this serves a file from any system.
    parts = PureWindowsPath(recorded).parts[1:]
    for depth in range(1, _NEARBY_FOLDERS + 1):
        yield folder.joinpath(*parts[-depth:])
