"""A digest of files that may be far too large to read at the start of every command."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

WHOLE_BYTES = 2**28  # files that are no larger than this together are read whole
_BLOCK = 2**14


def fingerprint(paths: Sequence[Path]) -> str:
    """32 hex digits that depend on the files' contents and order, and not on their names, places or dates.

    Beyond WHOLE_BYTES it takes the sizes, and blocks spread evenly through each file from its start to its end.
    """
    sizes = [path.stat().st_size for path in paths]
    digest, blocks = hashlib.sha256(repr(sizes).encode()), max(4, 1024 // len(paths))
    whole = sum(sizes) <= WHOLE_BYTES
    for path, size in zip(paths, sizes, strict=True):
        with path.open("rb") as file:
            if whole:
                digest.update(hashlib.file_digest(file, "sha256").digest())
                continue
            for block in range(blocks):
                file.seek(max(size - _BLOCK, 0) * block // (blocks - 1))
                digest.update(file.read(_BLOCK))
    return digest.hexdigest()[:32]
