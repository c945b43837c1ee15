"""When two pieces of typed text mean the same."""

import re
import unicodedata

# Colour codes, control characters that are not white space, and marks of zero width.
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1b\x7f\xad\u200b\u200e\u200f\ufeff]")
_ESCAPE = re.compile(r"_x(00[01][0-9A-Fa-f])_")
_FORMULA_GUARD = re.compile(r"^'(?=[=+\-@])")


def unescaped(text: str) -> str:
    """Excel stores a carriage return as _x000D_, and exports from its files often keep that."""
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), text) if "_x00" in text else text


def tidy(cell: object) -> str:
    """A cell's text without what cannot be seen: stray spaces, and how accents are stored."""
    text = unescaped(str(cell))
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def spelling_key(cell: object) -> str:
    """What names and labels are matched by: 'Yes', 'YES' and 'yes.' are one word."""
    text = _FORMULA_GUARD.sub("", unicodedata.normalize("NFKC", tidy(cell)).casefold())
    return text.removesuffix(".") or text


def is_blank(cell: object) -> bool:
    return isinstance(cell, str) and not tidy(cell)
