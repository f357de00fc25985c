"""HDF5 files, which include those of NetCDF-4 and MATLAB 7.3."""

import contextlib
import importlib
import itertools
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .limits import ReadError, check_size, choose, decoding, optional_module
from .netcdf import unpack
from .options import Options, Reading

if TYPE_CHECKING:
    from h5py import Dataset, Group

_MATLAB_NUMBERS = (b"double", b"single", b"logical", b"int", b"uint")
_FILTERS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "Zstandard"}


def read_hdf5(stream: IO[bytes], options: Options) -> Reading:
    """Read the dataset ``options.key``, or the only numeric one that is not a coordinate."""
    h5py = optional_module("h5py", "HDF5 and NetCDF-4")
    with decoding("HDF5"), h5py.File(stream, "r") as file:
        datasets: dict[str, Dataset] = {}

        def note(name: str, item: "Dataset | Group") -> None:
            numeric = isinstance(item, h5py.Dataset) and item.dtype.kind in "biufc"
            # NetCDF keeps an empty dataset for a dimension that has no coordinates.
            if numeric and "not a netCDF variable" not in str(item.attrs.get("NAME")):
                datasets.update({name: item} if item.is_virtual or item.shape else {})

        file.visititems(note)  # It visits each dataset once, under one of its names.
        key = options.key
        for name in [key] if isinstance(key, str) else [] if datasets else file:
            note(name, _follow(file, name))
        fields = [name for name, item in datasets.items() if key is None and not item.is_scale]
        dataset = datasets[choose(fields or list(datasets), key)]
        by_netcdf = "_NCProperties" in file.attrs
        return unpack(
            _stored(dataset, stream),
            dataset.attrs,
            options.missing,
            is_netcdf=by_netcdf or "DIMENSION_LIST" in dataset.attrs,
            background=() if by_netcdf else dataset.fillvalue or (),  # Zero is HDF5's default.
        )


def _follow(item: "Group", path: str) -> "Dataset | Group | None":
    """Return what a path names. HDF5 would look for another file inside the open stream."""
    item = item.file if path.startswith("/") else item
    for name in (name for name in path.split("/") if name not in ("", ".")):
        link = item.get(name, getlink=True) if hasattr(item, "get") else None
        if link is None:
            return None
        if hasattr(link, "filename"):
            raise ReadError(f"{name!r} links to {link.path!r} in {link.filename!r}; read that file")
        item = _follow(item, link.path) if hasattr(link, "path") else item[name]
    return item


def _require_sources(dataset: "Dataset", path: str, users: tuple["Dataset", ...] = ()) -> None:
    """Refuse a virtual dataset unless its values are in the open file, whose name is `path`.

    HDF5 would return the fill value, or crash.
    """
    plan, users = dataset.id.get_create_plist(), (*users, dataset)
    for i in range(plan.get_virtual_count() if dataset.is_virtual else 0):
        file, name = plan.get_virtual_filename(i), plan.get_virtual_dsetname(i)
        is_here = file == "." or (Path(path).parent / file).resolve() == Path(path).resolve()
        source = _follow(dataset.file, name.replace("%b", "0")) if is_here else None
        if source is None or source in users:
            raise ReadError(
                f"{dataset.name!r} is a virtual dataset, with values from {name!r} in {file!r}; "
                "read that source, or load the dataset with h5py and save it as a plain array"
            )
        _require_sources(source, path, users)


def _stored(dataset: "Dataset", stream: IO[bytes]) -> NDArray[Any]:
    """Return the numbers of a dataset, or say what keeps a sound one from being read."""
    _require_sources(dataset, str(stream.name))
    plan = dataset.id.get_create_plist()
    check_size(dataset.shape)
    available = optional_module("h5py.h5z", "HDF5").filter_avail
    codes = [plan.get_filter(i)[0] for i in range(plan.get_nfilters())]
    if not all(map(available, codes)):
        with contextlib.suppress(ImportError):
            importlib.import_module("hdf5plugin")  # This registers its filters.
    try:
        return np.asarray(dataset[()])
    except OSError:
        for code in itertools.filterfalse(available, codes):
            raise ReadError(
                f"is compressed with the HDF5 filter {_FILTERS.get(code, code)}, which is not "
                "installed; run pip install hdf5plugin, or save it with deflate compression"
            ) from None
        for name, *_ in dataset.external or ():
            raise ReadError(
                f"keeps its values in {name!r}; read it from that file's folder"
            ) from None
        raise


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
        array = _stored(file[choose(names, key)], stream).T  # MATLAB stores the last axis first.
        return np.asarray(array["real"] + 1j * array["imag"] if array.dtype.names else array)
