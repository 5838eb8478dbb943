"""A digest inside each file that we write, by which we know later that nobody has touched it."""

import hashlib
import re
import zlib

_PREFIX = "sls-jax-seal-"
BLANK_SEAL = _PREFIX + "x" * 16
_SEAL = re.compile(_PREFIX.encode() + b"([a-z]{16})")
_PNG, _PNG_KEY, _PNG_END = b"\x89PNG", b"tEXtComment\0", 12
# Letters alone, which no change of decimal marks and no spreadsheet takes for a number.
_AS_LETTERS = str.maketrans("0123456789", "ghijklmnop")


def with_seal(content: bytes) -> bytes:
    """The content with its last seal, blank or not, set to the digest of all the rest."""
    *_, found = _SEAL.finditer(content)
    before, after = content[: found.start(1)], content[found.end(1) :]
    is_png = content.startswith(_PNG)
    after = after[4:] if is_png else after  # The chunk's own checksum covers the seal.
    seal = hashlib.sha256(before + after).hexdigest()[:16].translate(_AS_LETTERS).encode()
    check = zlib.crc32(_PNG_KEY + _PREFIX.encode() + seal).to_bytes(4, "big") if is_png else b""
    return before + seal + check + after


def is_untouched(content: bytes) -> bool:
    return _SEAL.search(content) is not None and with_seal(content) == content


def with_blank_seal(picture: bytes) -> bytes:
    """A PNG, SVG or PDF file, with a comment to hold its seal."""
    blank = BLANK_SEAL.encode()
    if picture.startswith(_PNG):
        chunk = (len(_PNG_KEY + blank) - 4).to_bytes(4, "big") + _PNG_KEY + blank + bytes(4)
        return picture[:-_PNG_END] + chunk + picture[-_PNG_END:]
    return picture + (b"%%%s\n" if picture.startswith(b"%PDF") else b"<!-- %s -->\n") % blank
