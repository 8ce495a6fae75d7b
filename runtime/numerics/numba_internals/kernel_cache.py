"""Makes numba's disk cache safe to damage: what does not match its checksum is compiled again."""

import hashlib
import pickle
from contextlib import suppress
from typing import Any

from numba.core.serialize import dumps


def seal_cache(dispatcher: Any) -> None:
    dispatcher._cache._cache_file = _SealedFiles(dispatcher._cache._cache_file)  # numba has no public hook here


class _SealedFiles:
    """Damaged machine code may still load, and then crash or compute something else: hence the checksum.

    An entry holds its own key too, since a damaged index, or two runs that save at once, can point at another's.
    """

    def __init__(self, files: Any) -> None:
        self._files = files

    def load(self, key: Any) -> Any:
        try:
            return self._checked_entry(key)
        except Exception:  # unpickling garbage can raise anything
            self.flush()
            return None

    def save(self, key: Any, compiled: Any) -> None:
        entry = dumps((key, compiled))
        with suppress(Exception):  # a full disk, or a damaged index that is read-only, only costs the next run time
            self._files.save(key, (hashlib.sha256(entry).digest(), entry))

    def flush(self) -> None:
        with suppress(OSError):
            self._files.flush()

    def _checked_entry(self, key: Any) -> Any:
        if (sealed := self._files.load(key)) is None:
            return None
        digest, entry = sealed
        if hashlib.sha256(entry).digest() != digest:
            return None
        saved_key, compiled = pickle.loads(entry)
        return compiled if saved_key == key else None
