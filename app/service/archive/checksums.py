"""An archive's checksums, and the one digest that stands for all of them."""

import hashlib
from collections.abc import Mapping
from importlib.resources.abc import Traversable


def sha256_of(file: Traversable) -> str:
    """Return the SHA-256 of a file, in hexadecimal."""
    checksum = hashlib.sha256()
    with file.open("rb") as content:
        while piece := content.read(1 << 20):
            checksum.update(piece)
    return checksum.hexdigest()


def listing_of(checksums: Mapping[str, str]) -> str:
    """Return the checksums by file name as `sha256sum` writes them, in the order of the names."""
    return "".join(f"{checksums[name]}  {name}\n" for name in sorted(checksums))


def digest_of(checksums: Mapping[str, str]) -> str:
    """Return the digest of a whole archive: the SHA-256 of the listing of its checksums."""
    return hashlib.sha256(listing_of(checksums).encode()).hexdigest()
