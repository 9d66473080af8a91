"""Decoding the text files that people save."""

import codecs

import webencodings

from mimo_jax.core.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decoded(data: bytes) -> str | None:
    """The text in UTF-8, UTF-16 or Windows' Western encoding, with plain line ends; None if it is binary."""
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and data[:200].count(0) > len(data[:200]) // 3:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    for encoding in encodings or ["utf-8-sig", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        return None if "\0" in text else text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return None


def decode_text(data: bytes, name: object) -> str:
    """Return the text of the file `name`, with plain line ends. It is UTF-8 unless a byte-order mark says otherwise."""
    refusal = InputError(f'{name} is not text in UTF-8; save it with that encoding, which Excel calls "CSV UTF-8"')
    try:
        text, _ = webencodings.decode(data, "utf-8", errors="strict")
    except UnicodeDecodeError:
        raise refusal from None
    if "\0" in text:  # binary data, or UTF-16 without its mark, can be valid UTF-8
        raise refusal
    return text.replace("\r\n", "\n").replace("\r", "\n")
