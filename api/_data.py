"""Values for a model's params, from a `.mat` or `.npz` file. Nothing in it is ever unpickled."""

import os
import zipfile
import zlib
from collections.abc import Collection, Sequence
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from dsps.dsl import limits
from dsps.runtime.support.errors import InputError

Arrays = dict[str, NDArray[Any]]

_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")
_DAMAGE = (
    *(ValueError, TypeError, LookupError, EOFError, OSError, OverflowError),
    *(zipfile.BadZipFile, zlib.error, RuntimeError),  # the last is zipfile's, for a password or an unknown packing
)
_OTHER_FORMATS = {
    b"\x93NUMPY": "it is a .npy file, whose array has no name; save it with `np.savez(file, A=A)`",
    b"# Created by Octave": "it is in Octave's text format; save it again with `save -v7`",
}


def read_data(path: str | os.PathLike[str], params: Collection[str]) -> Arrays:
    """The arrays that have a param's name. Each one's size is checked before it is unpacked."""
    with open(path, "rb") as stream:
        try:
            if os.fstat(stream.fileno()).st_size > limits.DATA_BYTES:
                raise InputError(f"it is larger than the limit of {limits.DATA_BYTES:,} bytes")
            start = stream.read(max(map(len, _OTHER_FORMATS)))
            for mark, complaint in _OTHER_FORMATS.items():
                if start.startswith(mark):
                    raise InputError(complaint)
            reader = _from_npz if start.startswith(b"PK") else _from_mat
            stream.seek(0)
            arrays, names = reader(stream, params)
            for name, array in arrays.items():
                if array.dtype.kind not in "biuf" or np.isnan(array).any():
                    raise InputError(f"`{name}` must hold real numbers")
        except InputError as refusal:
            raise InputError(f"{os.fspath(path)}: {refusal}") from None
        except _DAMAGE:
            raise InputError(f"{os.fspath(path)} is not a .mat or .npz file, or it is damaged") from None
    if not arrays:
        held, wanted = (", ".join(list(listed)[:20]) or "none" for listed in (names, params))
        raise InputError(f"{os.fspath(path)} names no param of the model: it has {held}, and the params are {wanted}")
    return arrays


def _from_npz(stream: BinaryIO, params: Collection[str]) -> tuple[Arrays, list[str]]:
    arrays = {}
    with zipfile.ZipFile(stream) as archive:
        members = {member.removesuffix(".npy"): member for member in archive.namelist()}
        for name in (name for name in params if name in members):
            with archive.open(members[name]) as member:
                is_first_version = np.lib.format.read_magic(member) == (1, 0)
                header = (
                    np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
                )
                shape, _, dtype = header(member)
                _require_matrix(name, shape, dtype.kind in "biufc")
                member.seek(0)
                arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
    return arrays, list(members)


def _from_mat(stream: BinaryIO, params: Collection[str]) -> tuple[Arrays, list[str]]:
    import scipy.io
    import scipy.sparse

    try:
        listed = scipy.io.whosmat(stream)
    except NotImplementedError:
        raise InputError("it is in MATLAB's format 7.3; save it again with `save -v7`") from None
    except scipy.io.matlab.MatReadError as fault:
        raise ValueError from fault
    wanted = [entry for entry in listed if entry[0] in params]
    for name, shape, kind in wanted:
        _require_matrix(name, shape, kind.startswith(_MATLAB_NUMBERS))
    stream.seek(0)
    read = scipy.io.loadmat(stream, variable_names=[name for name, _, _ in wanted])
    arrays = {name: read[name].toarray() if scipy.sparse.issparse(read[name]) else read[name] for name, _, _ in wanted}
    return arrays, [name for name, _, _ in listed]


def _require_matrix(name: str, shape: Sequence[int], is_numeric: bool) -> None:
    if not is_numeric or len(shape) > 2 or 0 in shape:
        raise InputError(f"`{name}` is not a number, a vector or a matrix")
    if max(shape, default=1) > limits.MATRIX_SIDE or np.prod(shape) > limits.MATRIX_ENTRIES:
        raise InputError(
            f"`{name}` is {' by '.join(map(str, shape))}, and the limits are {limits.MATRIX_SIDE} rows or columns, "
            f"and {limits.MATRIX_ENTRIES:,} entries"
        )
