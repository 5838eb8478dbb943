"""Seals, which show whether a file that sls_jax wrote has been changed since.

A seal is a fixed prefix and 16 letters, which are a digest of all the other bytes of the file. A
writer puts `BLANK_SEAL` where its format has room for some text, and `with_seal` fills it in. A
file whose seal still matches has not been edited, so that it may be replaced.
"""

import hashlib
import re
import zlib

_SEAL_PREFIX = "sls-jax-seal-"
_DIGEST_LENGTH = 16
BLANK_SEAL = _SEAL_PREFIX + "x" * _DIGEST_LENGTH
_SEAL_PATTERN = re.compile(_SEAL_PREFIX.encode() + b"([a-z]{%d})" % _DIGEST_LENGTH)
# A digest has letters alone, so that no spreadsheet takes it for a number and no change of
# decimal marks alters it.
_DIGITS_TO_LETTERS = str.maketrans("0123456789", "ghijklmnop")

# A PNG file is a series of chunks. Each has the length of its data, its type, the data, and a
# checksum of the type and the data. Every field but the data takes four bytes.
_PNG_SIGNATURE = b"\x89PNG"
_PNG_FIELD_BYTES = 4
_PNG_LAST_CHUNK_BYTES = 12
# The type of a chunk of text, and the keyword with which its data start.
_PNG_COMMENT_START = b"tEXtComment\0"


def with_seal(content: bytes) -> bytes:
    """The content with its last seal, blank or not, set to the digest of all the rest."""
    *_, last_seal = _SEAL_PATTERN.finditer(content)
    before = content[: last_seal.start(1)]
    after = content[last_seal.end(1) :]
    if not content.startswith(_PNG_SIGNATURE):
        return before + _digest(before + after) + after
    # In a PNG file, the checksum of the seal's chunk follows the seal and depends on it. So that
    # checksum is left out of the digest, and computed again.
    after = after[_PNG_FIELD_BYTES:]
    digest = _digest(before + after)
    checksum = zlib.crc32(_PNG_COMMENT_START + _SEAL_PREFIX.encode() + digest)
    return before + digest + checksum.to_bytes(_PNG_FIELD_BYTES, "big") + after


def is_untouched(content: bytes) -> bool:
    """Whether the content has a seal, and the seal matches the rest of the content."""
    return _SEAL_PATTERN.search(content) is not None and with_seal(content) == content


def with_blank_seal(picture: bytes) -> bytes:
    """A PNG, SVG or PDF file, with a comment added that holds a blank seal."""
    blank = BLANK_SEAL.encode()
    if picture.startswith(_PNG_SIGNATURE):
        type_and_data = _PNG_COMMENT_START + blank
        data_length = len(type_and_data) - _PNG_FIELD_BYTES
        blank_checksum = bytes(_PNG_FIELD_BYTES)
        chunk = data_length.to_bytes(_PNG_FIELD_BYTES, "big") + type_and_data + blank_checksum
        # The chunk that marks the end of the picture must stay last.
        return picture[:-_PNG_LAST_CHUNK_BYTES] + chunk + picture[-_PNG_LAST_CHUNK_BYTES:]
    if picture.startswith(b"%PDF"):
        return picture + b"%" + blank + b"\n"
    return picture + b"<!-- " + blank + b" -->\n"


def _digest(content: bytes) -> bytes:
    """The start of the content's SHA-256 hash, spelt in letters."""
    hexadecimal = hashlib.sha256(content).hexdigest()[:_DIGEST_LENGTH]
    return hexadecimal.translate(_DIGITS_TO_LETTERS).encode()
