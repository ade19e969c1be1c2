"""A scan's netCDF file, kept up to date while the scan runs."""

import json
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._model.records import first_difference
from .._results.files import replacing

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
# The whole file is rewritten when that takes at most this share of the time.
_SHARE_OF_TIME = 0.1


def enter(dataset: "xarray.Dataset", index: tuple[int, ...], row: dict[str, Any]) -> None:
    for name, value in row.items():
        dataset.variables[name].values[index] = value


class ScanFile:
    """Points that come faster than the file can be rewritten wait in a journal beside it."""

    def __init__(self, path: Path, dataset: "xarray.Dataset") -> None:
        """Fills `dataset` with the points that the file already has."""
        self.path, self.journal = path, path.with_name(path.name + ".journal")
        self.dataset, self.due = dataset, 0.0
        if path.exists():
            self._resume()
        self.write()

    def _resume(self) -> None:
        import xarray

        remedy = "It was left as it is. Pass another path, or delete it."
        try:
            old = xarray.load_dataset(self.path, engine="h5netcdf")
            version, parameters = (
                old.attrs["jaxcav_scan_format"],
                json.loads(old.attrs["parameters"]),
            )
        except (OSError, KeyError, ValueError) as error:
            raise ValueError(f"path={self.path} is not a scan, or is damaged. {remedy}") from error
        if version > FORMAT_VERSION:
            raise ValueError(f"path={self.path} is from a newer jaxcav. Upgrade jaxcav.")
        difference = first_difference(parameters, json.loads(self.dataset.attrs["parameters"]))
        if difference:
            raise ValueError(f"path={self.path} holds a different scan: {difference}. {remedy}")
        new = self.dataset
        is_alike = all(name in new and new[name].dims == old[name].dims for name in old.data_vars)
        if not (is_alike and old.coords.equals(new.coords) and "done" in old):
            raise ValueError(f"path={self.path} has been edited since the scan wrote it. {remedy}")
        for name in old.data_vars:
            self.dataset.variables[name].values[...] = old[name].values
        lines = self.journal.read_text().split("\n") if self.journal.exists() else []
        for line in lines[:-1]:  # a line without its end was cut short
            index, row = json.loads(line)
            enter(self.dataset, tuple(index), row)

    def add(self, index: tuple[int, ...], row: dict[str, Any]) -> None:
        with self.journal.open("a") as journal:
            journal.write(json.dumps([index, row], default=lambda x: np.asarray(x).tolist()) + "\n")
        if time.monotonic() >= self.due:
            self.write()

    def write(self) -> None:
        start = time.monotonic()
        if not self.path.exists():
            self.journal.unlink(missing_ok=True)  # left over from a scan that was deleted
        elif not self.journal.exists():
            return
        with replacing(self.path) as draft:
            self.dataset.to_netcdf(draft, engine="h5netcdf")
        self.journal.unlink(missing_ok=True)
        self.due = start + (time.monotonic() - start) / _SHARE_OF_TIME
