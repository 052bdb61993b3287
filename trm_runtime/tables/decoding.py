"""From bytes to text."""

import codecs
import logging
import os
import re
import unicodedata
from io import BufferedIOBase, BytesIO
from typing import BinaryIO

from trm_runtime.core.errors import InvalidRequest

logger = logging.getLogger("trm_runtime.tables")
LARGEST_TABLE = 200_000_000  # bytes, unpacked
_REMEDY = "Save it as UTF-8, or give its --encoding"
_MARKS = {codecs.BOM_UTF32_LE: "utf-32-le", codecs.BOM_UTF32_BE: "utf-32-be", codecs.BOM_UTF8: "utf-8"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_CODE_PAGES = [*(f"cp{number}" for number in range(1250, 1258)), "cp874", "cp932", "cp949", "cp950", "gb18030"]
# The commonest letters of each script, and a share of them that its writing passes with room to spare.
_COMMONEST = {
    "cp1251": ("оеаинтсрвлкмдпуяі", 0.65),
    "cp1253": ("αοτεινσρπκηςμυάέίό", 0.65),
    "cp1255": ("יוהלמארתבשנ", 0.55),
    "cp1256": ("اليمونرتبةهعد", 0.55),
    "cp874": ("านรอกเงมย่้ลวดีัทสติ", 0.5),
    "cp932": ("ぁ-ヿ", 0.15),
    "cp949": ("가-힣", 0.8),
    "cp950": ("一-鿿", 0.9),
    "gb18030": ("一-鿿", 0.9),
}
_LEAST_EVIDENCE = 10  # bytes outside ASCII; on fewer, the detector often errs
_WESTERN_ALPHABETS = ("àâçéèêëîïôœùûüÿ", "äöüßé", "áéíóúñü", "áâãàçéêíóôõú", "àèéìòù", "åäöé", "åæøé", "šžäö")
# What other code pages look like when they are read as Windows-1252.
_GARBLED = re.compile(
    r"[^\x00-\x7f\xa0«»“”‘’…]{4}|[^\W\d][¡-¬¯¹³¸¼-¿][^\W\d]|õ(?!e)|[ìù][a-z]|^[¡-ª¬-º¼-¿×÷]+[ß-ÿ]$|^[ß-ÿ]{2,}$"
)


def read_bytes(name: str, limit: int) -> bytes:
    try:
        with open(name, "rb") as file:
            if os.fstat(file.fileno()).st_size > limit:
                raise too_large(name, limit)
            return read_stream(file, name, limit)
    except OSError as error:
        raise InvalidRequest(f"The file {name} cannot be read: {error.strerror}.") from None


def read_stream(stream: BinaryIO | BufferedIOBase, name: str, limit: int) -> bytes:
    pieces = BytesIO()
    while piece := stream.read(1 << 20):
        if pieces.write(piece) and pieces.tell() > limit:
            raise too_large(name, limit)
    return pieces.getvalue()


def too_large(name: str, limit: int) -> InvalidRequest:
    return InvalidRequest(f"{name} is over the limit of {limit // 1_000_000:,} MB. Split it.")


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """A code page is never assumed without saying so."""
    text = text_and_encoding(data, name, encoding)[0]
    return (text if "\n" in text else text.replace("\r", "\n")).lstrip("\ufeff")


def text_and_encoding(data: bytes, name: str, encoding: str | None) -> tuple[str, str]:
    encoding = next((kind for mark, kind in _MARKS.items() if data.startswith(mark)), encoding)
    if not encoding and _is_wide(data):
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    binary = InvalidRequest(f"{name} is not text: it holds a NUL character. {_REMEDY}.")
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InvalidRequest(f"--encoding {encoding} is unknown. Try a name such as cp1252 or shift_jis.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if not encoding and b"\0" in data:
            raise binary from None
        if encoding or _is_mostly_utf8(data):
            raise InvalidRequest(f"{name}, line {line}, is not valid {encoding or 'UTF-8'}. {_REMEDY}.") from None
        text, encoding = _from_code_page(data, name, line)
    if "\0" in text:
        raise binary
    return text, encoding or "utf-8"


def _is_wide(data: bytes) -> bool:
    """UTF-16 has its zeros on one side of each pair, and a binary file has them anywhere."""
    fewer, more = sorted((data[::2].count(0), data[1::2].count(0)))
    return fewer + more > len(data) / 8 and fewer <= more / 10


def _is_mostly_utf8(data: bytes) -> bool:
    wide = re.findall(r"[^\x00-\x7f]", data.decode(errors="replace"))
    return wide.count("\ufffd") <= len(wide) / 2


def _from_code_page(data: bytes, name: str, line: int) -> tuple[str, str]:
    from charset_normalizer import from_bytes

    encoding, text = "cp1252", data.decode("cp1252", "replace")
    # A detector cannot tell the Latin code pages apart by a few accents, so the commonest has the first word.
    if not _looks_western(text):
        found = list(from_bytes(data, cp_isolation=_CODE_PAGES))
        rivals = [each for each in found if each.chaos <= found[0].chaos and each.coherence >= found[0].coherence]
        too_little = len(re.findall(rb"[\x80-\xff]", data)) < _LEAST_EVIDENCE
        if (
            too_little
            or len(rivals) != 1
            or "cp1252" in found[0].could_be_from_charset
            or not _reads_as(found[0].encoding, str(found[0]))
        ):
            options = " or ".join(each.encoding for each in found[:3]) or "cp1252"
            raise InvalidRequest(
                f"{name}, line {line}, is not UTF-8, and its code page is unclear ({options}?). {_REMEDY}."
            )
        encoding, text = found[0].encoding, str(found[0])
    sample = " ".join([word for word in text.split() if not word.isascii()][:5])[:60]
    logger.warning(f"{name} is not UTF-8 and is read as {encoding}: “{sample}”. Does that look wrong? {_REMEDY}.")
    return text, encoding


def _reads_as(encoding: str, text: str) -> bool:
    """Whether the detector's choice gives that script's writing. On a few words, it often does not."""
    words = [word for word in re.findall(r"\S+", text[:100_000].lower()) if not word.isascii()]
    wide = [each for each in "".join(words) if not each.isascii() and unicodedata.category(each)[0] in "LM"]
    if encoding not in _COMMONEST:  # Latin letters, with an accent here and there
        return len(wide) < 0.6 * len("".join(words))
    letters, share = _COMMONEST[encoding]
    return len(re.findall(f"[{letters}]", "".join(wide))) >= share * len(wide)


def _looks_western(text: str) -> bool:
    """A foreign name here and there is allowed."""

    def fits(word: str) -> bool:
        accents = set(re.findall("[ß-öø-ÿœšž]", word))
        return not _GARBLED.search(word) and any(map(accents.issubset, _WESTERN_ALPHABETS))

    words = {word for word in re.split("[ -/:-@\t-\r]", text.lower()) if not word.isascii()}
    return "\ufffd" not in text and sum(map(fits, words)) >= 0.9 * len(words)
