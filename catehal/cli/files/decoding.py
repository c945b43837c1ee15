"""From a text file's bytes to its text."""

import codecs
import re

from catehal.cli.files.table import ReadOptions
from catehal.runtime.notices import warn

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Western languages set accented letters among plain ones. Other scripts come in long runs.
_OTHER_SCRIPT = re.compile(r"[^\x00-\x7f\xa0]{5}")
_ACCENTED_WORD = re.compile(r"[A-Za-z]{0,20}[^\x00-\x7f]\w{0,20}")


def decode(source: str, data: bytes, options: ReadOptions) -> str:
    """Follow a byte-order mark, or else the flag, or else UTF-8 if the bytes are that.

    Failing those, it is the training file's encoding or Windows-1252, and the user is told.
    """
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding, habit = marked or options.encoding, options.habits.encoding
    head = data[:4096]
    if not encoding and head.count(0) > len(head) / 4:
        if not habit or "a".encode(habit) == b"a":
            raise ValueError(
                f"{source} is not UTF-8 text, nor in another format that catehal reads. If it is "
                "UTF-16 text, pass --encoding utf-16-le."
            )
        encoding = habit
    used = encoding or "utf-8"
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
        elif not encoding and (text := _assume_code_page(source, data, habit)) is not None:
            return text
        else:
            remedy = (
                "Name the file's encoding, such as --encoding cp1251 for Cyrillic or --encoding "
                "shift-jis for Japanese, or save it as UTF-8."
            )
        raise ValueError(
            f"Line {line} of {source} is not {used.upper()} text (it has the byte "
            f"0x{data[error.start]:02X}). {remedy}"
        ) from None


def _assume_code_page(source: str, data: bytes, habit: str | None) -> str | None:
    if habit and "a".encode(habit) != b"a":  # the bytes are not in so wide an encoding
        habit = None
    try:
        text = data.decode(habit or "cp1252")
    except UnicodeDecodeError:
        return None
    if not habit and _OTHER_SCRIPT.search(text):
        return None
    assumed = f"{habit}, like the model's training file" if habit else "Windows-1252 (cp1252)"
    word = _ACCENTED_WORD.search(text)
    warn(
        f"{source} is not UTF-8, and was assumed to be {assumed}. If {word and word[0]!r} is "
        "misspelt, name the right encoding with --encoding."
    )
    return text


def _is_mostly_utf8(data: bytes) -> bool:
    """Then naming a code page would garble more letters than it mends."""
    text = data.decode("utf-8", errors="replace")
    n_beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return text.count("\ufffd") < n_beyond_ascii / 4
