"""From bytes to text."""

import codecs
import logging
import re
from pathlib import Path

from trm_runtime.core.errors import InvalidRequest

logger = logging.getLogger("trm_runtime.tables")
_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_CODE_PAGES = [*(f"cp{number}" for number in range(1250, 1258)), "cp874", "cp932", "cp949", "cp950", "gb18030"]
_LEAST_EVIDENCE = 10  # bytes outside ASCII; on fewer, the detector often errs
_WESTERN_ALPHABETS = ("àâçéèêëîïôœùûüÿ", "äöüßé", "áéíóúñü", "áâãàçéêíóôõú", "àèéìòù", "åäöé", "åæøé", "šžäö")
# What other code pages look like when they are read as Windows-1252.
_GARBLED = re.compile(r"[^\x00-\x7f\xa0«»“”‘’…]{4}|[^\W\d][¡-¬¯¹³¸¼-¿][^\W\d]|õ(?!e)|[ìù][a-z]")


def read_bytes(name: str) -> bytes:
    try:
        return Path(name).read_bytes()
    except OSError as error:
        raise InvalidRequest(f"The file {name} cannot be read: {error.strerror}.") from None


def decode(data: bytes, name: str, encoding: str | None = None, remedy: str = "Save it as UTF-8") -> str:
    """A code page is never assumed without saying so."""
    encoding = next((kind for mark, kind in _MARKS.items() if data.startswith(mark)), encoding)
    if not encoding and data.count(0) > len(data) / 8:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode("utf-8" if data.startswith(codecs.BOM_UTF8) else encoding or "utf-8")
    except LookupError:
        raise InvalidRequest(f"--encoding {encoding} is unknown. Try a name such as cp1252 or shift_jis.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if encoding or b"\0" in data or _is_mostly_utf8(data):
            raise InvalidRequest(f"{name}, line {line}, is not valid {encoding or 'UTF-8'}. {remedy}.") from None
        text = _from_code_page(data, name, line, remedy)
    if "\0" in text:
        raise InvalidRequest(f"{name} is not text: it holds a NUL character. {remedy}.")
    return (text if "\n" in text else text.replace("\r", "\n")).lstrip("\ufeff")


def _is_mostly_utf8(data: bytes) -> bool:
    wide = re.findall(r"[^\x00-\x7f]", data.decode(errors="replace"))
    return wide.count("\ufffd") <= len(wide) / 2


def _from_code_page(data: bytes, name: str, line: int, remedy: str) -> str:
    from charset_normalizer import from_bytes

    encoding, text = "cp1252", data.decode("cp1252", "replace")
    # A detector cannot tell the Latin code pages apart by a few accents, so the commonest has the first word.
    if not _looks_western(text):
        found = list(from_bytes(data, cp_isolation=_CODE_PAGES))
        rivals = [each for each in found if each.chaos <= found[0].chaos and each.coherence >= found[0].coherence]
        too_little = len(re.findall(rb"[\x80-\xff]", data)) < _LEAST_EVIDENCE
        if too_little or len(rivals) != 1 or "cp1252" in found[0].could_be_from_charset:
            options = " or ".join(each.encoding for each in found[:3]) or "cp1252"
            raise InvalidRequest(
                f"{name}, line {line}, is not UTF-8, and its code page is unclear ({options}?). {remedy}."
            )
        encoding, text = found[0].encoding, str(found[0])
    sample = " ".join([word for word in text.split() if not word.isascii()][:5])[:60]
    logger.warning(f"{name} is not UTF-8 and is read as {encoding}: “{sample}”. Does that look wrong? {remedy}.")
    return text


def _looks_western(text: str) -> bool:
    """A foreign name here and there is allowed."""

    def fits(word: str) -> bool:
        accents = set(re.findall("[ß-öø-ÿœšž]", word))
        return not _GARBLED.search(word) and any(map(accents.issubset, _WESTERN_ALPHABETS))

    words = {word for word in re.split("[ -/:-@\t-\r]", text.lower()) if not word.isascii()}
    return "\ufffd" not in text and sum(map(fits, words)) >= 0.9 * len(words)
