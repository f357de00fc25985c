"""HDF5 files, which include those of NetCDF-4 and MATLAB 7.3."""

from typing import IO, TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .limits import check_size, choose, decoding, optional_module
from .netcdf import unpack
from .options import Options

if TYPE_CHECKING:
    from h5py import Dataset, Group

_MATLAB_NUMBERS = (b"double", b"single", b"logical", b"int", b"uint")


def read_hdf5(stream: IO[bytes], options: Options) -> NDArray[np.generic]:
    """Read the dataset ``options.key``, or the only numeric one that is not a coordinate."""
    h5py = optional_module("h5py", "HDF5 and NetCDF-4")
    with decoding("HDF5"), h5py.File(stream, "r") as file:
        datasets: dict[str, Dataset] = {}

        def note(name: str, item: "Dataset | Group") -> None:
            numeric = isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "biufc"
            # NetCDF keeps an empty dataset for a dimension that has no coordinates.
            if numeric and "not a netCDF variable" not in str(item.attrs.get("NAME")):
                datasets[name] = item

        file.visititems(note)
        key = options.key.lstrip("/") if isinstance(options.key, str) else options.key
        fields = [name for name, item in datasets.items() if not item.is_scale]
        dataset = datasets[choose(fields if key is None and fields else list(datasets), key)]
        check_size(dataset.shape)
        is_netcdf = "_NCProperties" in file.attrs or "DIMENSION_LIST" in dataset.attrs
        return unpack(dataset[()], dataset.attrs, options.missing, is_netcdf=is_netcdf)


def read_matlab_hdf5(stream: IO[bytes], key: str | int | None) -> NDArray[np.generic]:
    """Read the variable `key` of a MATLAB 7.3 file, or the only dense numeric one."""
    h5py = optional_module("h5py", "MATLAB 7.3")
    with decoding("MATLAB"), h5py.File(stream, "r") as file:
        names = [
            name
            for name, item in file.items()
            if isinstance(item, h5py.Dataset)
            and np.bytes_(item.attrs.get("MATLAB_class", b"")).startswith(_MATLAB_NUMBERS)
            and not item.attrs.get("MATLAB_empty")
        ]
        dataset = file[choose(names, key)]
        check_size(dataset.shape)
        array = dataset[()].T  # MATLAB stores the last axis first.
        return np.asarray(array["real"] + 1j * array["imag"] if array.dtype.names else array)
