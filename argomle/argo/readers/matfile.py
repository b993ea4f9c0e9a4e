"""Loading a MATLAB file. This runs as a program of its own, because damage can crash the libraries that it uses."""

import pickle
import signal
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np


def load(path: Path) -> dict[str, np.ndarray]:
    """Arrays by name. A struct gives its fields: as they are if there is one, and as cell arrays if there are many."""
    from scipy.io import loadmat

    try:
        with path.open("rb") as file:
            content = loadmat(file)
    except NotImplementedError:
        return _load_hdf5(path)
    return _opened({name: value for name, value in content.items() if isinstance(value, np.ndarray)})


def _opened(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Structs may lie within structs, or one in each cell of a cell array."""
    for name, value in list(arrays.items()):
        kinds = {cell.dtype for cell in map(np.asarray, value.flat)} if value.dtype == object else set()
        if len(kinds) == 1 and kinds.pop().names:
            value = np.concatenate([cell.ravel() for cell in value.flat])
        if value.dtype.names:
            del arrays[name]
            for field in value.dtype.names if type(value) is np.ndarray else ():
                if value.size > 1:
                    arrays.setdefault(field, value[field])
                elif value.size:
                    inner = _opened({field: np.asarray(value.flat[0][field])})
                    arrays.update(inner if field in inner else inner | arrays)
    return arrays


def _load_hdf5(path: Path) -> dict[str, np.ndarray]:
    """Version 7.3 stores each array transposed, text as UTF-16, and a cell as a reference."""
    import h5py

    def array(item: Any) -> np.ndarray:
        if not isinstance(item, h5py.Dataset) or item.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in item.attrs:
            return np.empty((0, 0))
        data = np.atleast_2d(item[()]).T
        if item.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array(["".join(map(chr, row)) for row in data.tolist()])
        if data.dtype == object:
            return np.fromiter((array(file[cell]) for cell in data.flat), object, data.size).reshape(data.shape)
        return data

    arrays: dict[str, np.ndarray] = {}
    with h5py.File(path, "r", locking=False) as file:
        for name, item in file.items():
            if not name.startswith("#"):
                members = item.items() if isinstance(item, h5py.Group) else [(name, item)]
                arrays |= {field: array(member) for field, member in members}
    return arrays


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
        signal.signal(number, signal.SIG_IGN)  # a stop is for the parent to act on, and must not pass for damage
    result: Any
    try:
        result = load(Path(sys.argv[1]))
    except Exception as error:  # whatever the damage leads to
        result = str(error) or type(error).__name__
    pickle.dump(result, sys.stdout.buffer, pickle.HIGHEST_PROTOCOL)
