"""The cases that are finished, and their files: the table, which grows by a row a case, and the results."""

import codecs
import csv
import itertools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dsps.runtime.methods.messages import counted
from dsps.runtime.support.errors import InputError
from dsps.runtime.support.files import replacing, take_lock
from dsps.runtime.support.tables.cells import encoding_for
from dsps.runtime.sweeps import rows
from dsps.runtime.sweeps.study import Finding, Study
from dsps.runtime.sweeps.values import Case, short_text

_NAME_BYTES = 150  # of the values in a result's name; a file system allows 255


class Journal:
    def __init__(self, study: Study, table: Path | None, folder: Path | None) -> None:
        self._study, self._table, self._folder = study, table, folder
        self.keeps_results = folder is not None
        self.findings: dict[Case, Finding] = {}
        self.warnings: list[str] = []

    @contextmanager
    def open(self) -> Iterator[None]:
        """Takes over the table's rows that still hold, and leaves it in the cases' order."""
        if self._folder:
            self._folder.mkdir(parents=True, exist_ok=True)
            if not os.access(self._folder, os.W_OK):
                raise InputError(f"cannot keep results in `{self._folder}`, which is read-only")
        if self._table is None:
            yield
            return
        with _locked(self._table):
            if self._table.exists() and (data := self._table.read_bytes()).strip():
                self._resume(self._table, data)
            _write(self._table, self._content())
            try:
                yield
            finally:
                _write(self._table, self._content())

    def is_finished(self, case: Case) -> bool:
        """A case whose result is wanted and missing is not."""
        finding = self.findings.get(case)
        return finding is not None and not (self._folder and finding.guarantee and not self.file(case))

    def file(self, case: Case) -> str | None:
        return str(path) if self._folder and (path := self._folder / self._file_name(case)).is_file() else None

    def enter(self, case: Case, finding: Finding, result: bytes | None) -> None:
        """The result first, so that no row is without its file."""
        if self._folder and result:
            _write(self._folder / self._file_name(case), result)
        self.findings[case] = finding
        if self._table:
            with self._table.open("ab") as stream:
                stream.write(self._row(case))
                stream.flush()
                os.fsync(stream.fileno())

    def _resume(self, table: Path, data: bytes) -> None:
        """A file that holds anything which would not be written again is copied first."""
        try:
            reading = rows.read_rows(self._study, data)
        except (ValueError, csv.Error) as refusal:
            raise InputError(
                f"`{table}` is left as it is, since it does not read as a sweep's table ({refusal}); "
                "choose another name, or delete it"
            ) from None
        self.findings = reading.findings
        if _lines(data) <= _lines(self._content()):
            return
        names = (table.with_name(f"{table.stem}.old{number}{table.suffix}") for number in itertools.count(1))
        _write(copy := next(name for name in names if not os.path.lexists(name)), data)
        self.warnings.append(f"`{table}` {_what_differs(reading)}. It is kept as it was in `{copy}`.")

    def _content(self) -> bytes:
        finished = (case for case in self._study.cases if case in self.findings)
        text = b"".join([rows.header(self._study), *map(self._row, finished)]).decode()
        return text.encode(encoding_for(text))

    def _row(self, case: Case) -> bytes:
        return rows.row(self._study, case, self.findings[case], self.file(case))

    def _file_name(self, case: Case) -> str:
        """With the case's own name in it, so that another sweep's results are never overwritten."""
        values = ",".join(f"{name}={short_text(value)}" for name, value in zip(self._study.values, case, strict=True))
        return f"{values.encode()[:_NAME_BYTES].decode(errors='ignore')}.{rows.case_name(self._study, case)}.npz"


def _lines(data: bytes) -> set[bytes]:
    return set(data.removeprefix(codecs.BOM_UTF8).splitlines())


def _what_differs(reading: rows.Reading) -> str:
    if reading.rows and not reading.is_of_this_study:
        return "is of another model, other params or settings, or another dsps, so this sweep starts afresh"
    if left_out := reading.rows - len(reading.findings):
        return f"has {counted(left_out, 'row')} that this sweep leaves out: cut off, edited, or of other values"
    return "is not as this sweep writes it, and is written anew"


def _write(path: Path, content: bytes) -> None:
    with replacing(path) as stream:
        stream.write(content)


@contextmanager
def _locked(table: Path) -> Iterator[None]:
    """The lock is a file of its own, since the table's is replaced."""
    target = Path(os.path.realpath(table))
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write `{table}`, which is not a plain file")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"cannot write `{table}`: the folder `{table.parent}` is missing or read-only")
    lock = target.with_name(f".{target.name[:100]}.lock")
    stream = lock.open("ab")
    if not take_lock(stream, wait=False):
        stream.close()
        raise InputError(f"another sweep is writing `{table}`; wait for it, or choose another name")
    try:
        with stream:
            yield
    finally:
        lock.unlink(missing_ok=True)
