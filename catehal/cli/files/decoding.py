"""From a text file's bytes to its text."""

import codecs

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def decode(source: str, data: bytes, encoding: str | None) -> str:
    """Follow a byte-order mark, or else `encoding`, or else UTF-8. Code pages are not guessed."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    used = marked or encoding or "utf-8"
    head = data[:4096]
    if not (marked or encoding) and head.count(0) > len(head) / 4:
        raise ValueError(
            f"{source} is not UTF-8 text, nor in another format that catehal reads. If it is "
            "UTF-16 text, pass --encoding utf-16-le."
        )
    try:
        return data.decode(used).removeprefix("\ufeff")
    except LookupError:
        raise ValueError(
            f"--encoding {encoding} is not a known encoding. Use a name such as utf-8, cp1252, "
            "latin-1 or shift-jis."
        ) from None
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(used, errors="replace")
        line = max(before.count("\n"), before.count("\r")) + 1
        if marked or (used == "utf-8" and _is_mostly_utf8(data)):
            remedy = "The rest is, so the file is damaged or mixes encodings. Retype that line."
        else:
            remedy = (
                "Name the file's encoding, such as --encoding cp1252 for Western European "
                "Windows, or save it as UTF-8."
            )
        raise ValueError(
            f"Line {line} of {source} is not {used.upper()} text (it has the byte "
            f"0x{data[error.start]:02X}). {remedy}"
        ) from None


def _is_mostly_utf8(data: bytes) -> bool:
    """Then naming a code page would garble more letters than it mends."""
    text = data.decode("utf-8", errors="replace")
    n_beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return text.count("\ufffd") < n_beyond_ascii / 4
