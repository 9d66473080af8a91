"""Decoding the text files that people save."""

import webencodings

from mimo_jax.core.errors import InputError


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
