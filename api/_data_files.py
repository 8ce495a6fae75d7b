"""What a `.mat` or `.npz` file holds. Nothing is unpickled, and a size is checked before anything is unpacked."""

import io
import os
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsps.dsl import limits
from dsps.runtime.support.errors import InputError

_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")
_MAT_HEADER_BYTES, _MAT_TAG_BYTES, _MAT_COMPRESSED = 128, 8, 15
_DAMAGE = (
    *(ValueError, TypeError, LookupError, EOFError, OSError, OverflowError),
    *(zipfile.BadZipFile, zlib.error, RuntimeError),  # the last is zipfile's, for a password or an unknown packing
)
_OTHER_FORMATS = {
    b"\x93NUMPY": "it is a .npy file, whose array has no name; save it with `np.savez(file, A=A)`",
    b"# Created by Octave": "it is in Octave's text format; save it again with `save -v7`",
    b"\x89HDF": "it is an HDF5 file, but not MATLAB's; save it again with `save -v7`",
}


class DataEntry(NamedTuple):
    """A variable, or a field of a struct."""

    path: tuple[str, ...]
    shape: Sequence[int] = ()
    unpack: Callable[[], Any] | None = None  # None unless it holds numbers
    is_object: bool = False

    @property
    def name(self) -> str:
        return self.path[-1]

    @property
    def label(self) -> str:
        return ".".join(self.path)

    def read(self) -> NDArray[Any]:
        if self.unpack is None or len(self.shape) > 2 or 0 in self.shape:
            raise InputError(f"`{self.label}` is not a number, a vector or a matrix")
        if max(self.shape, default=1) > limits.MATRIX_SIDE or np.prod(self.shape) > limits.MATRIX_ENTRIES:
            raise InputError(
                f"`{self.label}` is {' by '.join(map(str, self.shape))}, and the limits are {limits.MATRIX_SIDE} rows "
                f"or columns, and {limits.MATRIX_ENTRIES:,} entries"
            )
        if hasattr(array := self.unpack(), "toarray"):
            array = array.tocoo().toarray()  # by way of a format that checks its indices
        return np.asarray(array)


@contextmanager
def entries_of(path: str | os.PathLike[str]) -> Iterator[list[DataEntry]]:
    """They can be read within the block, where any fault of the file becomes an InputError that names it."""
    with open(path, "rb") as stream, ExitStack() as stack:
        try:
            if os.fstat(stream.fileno()).st_size > limits.DATA_BYTES:
                raise InputError(f"it is larger than the limit of {limits.DATA_BYTES:,} bytes")
            start = stream.read(max(map(len, _OTHER_FORMATS)))
            for mark, complaint in _OTHER_FORMATS.items():
                if start.startswith(mark):
                    raise InputError(complaint)
            stream.seek(0)
            yield list((_of_npz if start.startswith(b"PK") else _of_mat)(stream, stack))
        except InputError as refusal:
            raise InputError(f"{os.fspath(path)}: {refusal}") from None
        except _DAMAGE:
            raise InputError(f"{os.fspath(path)} is not a .mat or .npz file, or it is damaged") from None


def _of_npz(stream: BinaryIO, stack: ExitStack) -> Iterator[DataEntry]:
    archive, npy = stack.enter_context(zipfile.ZipFile(stream)), np.lib.format

    def unpack(name: str) -> NDArray[Any]:
        with archive.open(name) as member:
            return npy.read_array(member, allow_pickle=False)

    for name in archive.namelist():
        path = (name.removesuffix(".npy"),)
        with archive.open(name) as member:
            try:
                header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
                shape, _, dtype = header(member)
            except ValueError:  # a member that is no array
                yield DataEntry(path)
            else:
                yield DataEntry(path, shape, partial(unpack, name) if dtype.kind in "biufc" else None)


def _of_mat(stream: BinaryIO, stack: ExitStack) -> Iterator[DataEntry]:
    from scipy.io import matlab

    try:
        version = matlab.matfile_version(stream)[0]
        if version == 2:
            yield from _of_hdf5(stream, stack)
        elif version == 0:
            yield from _of_variables(stream)
        else:  # one by one, since scipy cannot list a file that holds an object
            for name, variable in matlab.varmats_from_mat(stream):
                yield from _of_variable(variable) if name else ()
    except matlab.MatReadError as fault:
        raise ValueError from fault


def _of_variables(stream: BinaryIO) -> Iterator[DataEntry]:
    from scipy.io import whosmat

    for name, shape, kind in whosmat(stream):
        unpack = partial(_loaded, stream, name)
        yield DataEntry(
            (name,), shape, unpack if kind.startswith(_MATLAB_NUMBERS) else None, kind in ("object", "opaque")
        )
        if kind == "struct" and shape == (1, 1) and _unpacked_bytes(stream) <= limits.DATA_BYTES:
            yield from _of_struct((name,), unpack)


def _of_variable(variable: io.BytesIO) -> list[DataEntry]:
    try:
        return list(_of_variables(variable))
    except TypeError:  # an object has no shape, and its name is its first field
        is_small = _unpacked_bytes(variable) <= limits.DATA_BYTES
        name = _loaded(variable, "None")[0][0].decode("latin-1") if is_small else "an object"
        return [DataEntry((name,), is_object=True)]


def _of_struct(path: tuple[str, ...], unpack: Callable[[], Any]) -> Iterator[DataEntry]:
    struct = unpack()
    for name in struct.dtype.names or () if type(struct) is np.ndarray and struct.size == 1 else ():
        value = struct.flat[0][name]
        is_numeric = hasattr(value, "dtype") and value.dtype.kind in "biufc"
        field = partial(struct.flat[0].__getitem__, name)
        yield DataEntry((*path, name), np.shape(value), field if is_numeric else None)
        if isinstance(value, np.ndarray):
            yield from _of_struct((*path, name), field)


def _loaded(stream: BinaryIO, name: str) -> Any:
    from scipy.io import loadmat

    stream.seek(0)
    with warnings.catch_warnings(action="ignore"):
        return loadmat(stream, variable_names=[name])[name]


def _unpacked_bytes(variable: BinaryIO) -> int:
    """Of a file with one variable, from its tag."""
    variable.seek(0)
    start = variable.read(4096)
    order = "<u4" if start[_MAT_HEADER_BYTES - 2 :].startswith(b"IM") else ">u4"
    kind, size = np.frombuffer(start, order, 2, _MAT_HEADER_BYTES)
    if kind == _MAT_COMPRESSED:
        tag = zlib.decompressobj().decompress(start[_MAT_HEADER_BYTES + _MAT_TAG_BYTES :], _MAT_TAG_BYTES)
        size = np.frombuffer(tag, order, 2)[1]
    return int(size)


def _of_hdf5(stream: BinaryIO, stack: ExitStack) -> list[DataEntry]:
    """MATLAB's format 7.3, which lists an array's axes backwards. No link to another file is followed."""
    import h5py
    from scipy.sparse import csc_array

    entries: list[DataEntry] = []
    structs: set[tuple[str, ...]] = {()}

    def values(node: Any) -> NDArray[Any]:
        if node.external or node.is_virtual or node.size > 2 * limits.MATRIX_ENTRIES:
            raise ValueError
        return np.asarray(node[()]).T

    def sparse(node: Any, shape: tuple[int, int]) -> Any:
        if not all(isinstance(node.get(part, getlink=True), h5py.HardLink) for part in node):
            raise ValueError
        if "data" not in node:
            return np.zeros(shape)
        if (data := values(node["data"])).dtype.names:
            return data
        (matrix := csc_array((data, values(node["ir"]), values(node["jc"])), shape=shape)).check_format()
        return matrix

    def visit(name: str, node: Any) -> None:
        path = tuple(name.split("/"))
        if path[:-1] not in structs or name.startswith("#") or "MATLAB_class" not in node.attrs:
            return
        kind = np.asarray(node.attrs["MATLAB_class"]).astype(str).item()
        is_object = "MATLAB_object_decode" in node.attrs
        if is_object or node.attrs.get("MATLAB_empty", 0) or not kind.startswith(_MATLAB_NUMBERS):
            entries.append(DataEntry(path, is_object=is_object))
            structs.update([path] if kind == "struct" else [])
        elif isinstance(node, h5py.Group):
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            entries.append(DataEntry(path, shape, partial(sparse, node, shape)))
        else:
            entries.append(DataEntry(path, node.shape[::-1], partial(values, node)))

    stack.enter_context(h5py.File(stream, "r")).visititems(visit)
    return entries
