"""A path, bytes or a URL, as the URL that a model gets. Nothing is fetched."""

import base64
import os
import re
import zlib
from pathlib import Path

MAX_IMAGE_BYTES = 20_000_000
_DATA_URL = re.compile(r"data:[^,]{0,100};base64,", re.IGNORECASE)
_WEB_URL = re.compile(r"https?://[^\s/]\S*", re.IGNORECASE)
_JPEG_FRAME = re.compile(b"\xff[\xc0-\xc3\xc9-\xcb]")
TOO_LARGE = f"takes the request's images past their limit of {MAX_IMAGE_BYTES // 10**6} MB"


def image_url(image: object, *, reads_files: bool) -> str:
    """Raises `ValueError` with the rest of a sentence about the image."""
    if isinstance(image, str) and _WEB_URL.fullmatch(image) and image.isprintable():
        return image
    if isinstance(image, str) and (header := _DATA_URL.match(image)):
        try:
            data = base64.b64decode(image[header.end() :])
        except ValueError:
            raise ValueError("is damaged: its data is not base64") from None
    elif isinstance(image, bytes | bytearray | memoryview):
        data = bytes(image)
    elif isinstance(image, str | os.PathLike) and reads_files and not re.match("(?i)https?://|data:", str(image)):
        data = _read(image)
    else:
        raise ValueError(f"must be {'a path, bytes or ' * reads_files}an http, https or data URL")
    if len(data) > MAX_IMAGE_BYTES:
        raise ValueError(TOO_LARGE)
    return f"data:image/{_format(data)};base64,{base64.b64encode(data).decode()}"


def size_of(url: str) -> int:
    return (len(url) - url.index(",") - 1) * 3 // 4 - url.count("=", -2) if url.startswith("data:") else 0


def _read(path: str | os.PathLike[str]) -> bytes:
    try:
        if (file := Path(path).expanduser()).exists() and not file.is_file():
            raise ValueError("is not a file")
        with file.open("rb") as opened:
            return opened.read(MAX_IMAGE_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None


def _format(data: bytes) -> str:
    if data.startswith(b"\x89PNG\r\n\x1a\n"):
        name, is_whole = "png", _is_whole_png(data)
    elif data.startswith(b"\xff\xd8\xff"):
        name, is_whole = "jpeg", _is_whole_jpeg(data)
    elif data.startswith((b"GIF87a", b"GIF89a")):
        name, is_whole = "gif", len(data) > 20 and data.rstrip(b"\0\r\n").endswith(b"\0;")
    elif data.startswith(b"RIFF") and data[8:12] == b"WEBP":
        name, is_whole = "webp", 20 < int.from_bytes(data[4:8], "little") + 8 <= len(data)
    else:
        raise ValueError("is no PNG, JPEG, GIF or WebP image")
    if not is_whole:
        raise ValueError(f"is a damaged or cut-off {name.upper()} image")
    return name


def _is_whole_png(data: bytes) -> bool:
    at = 8
    while (end := at + 8 + int.from_bytes(data[at : at + 4])) + 4 <= len(data):
        is_needed = data[at + 4 : at + 5].isupper()  # decoders pass over damage in any other chunk
        if is_needed and zlib.crc32(data[at + 4 : end]) != int.from_bytes(data[end : end + 4]):
            return False
        if data[at + 4 : at + 8] == b"IEND":
            return True
        at = end + 4
    return False


def _is_whole_jpeg(data: bytes) -> bool:
    at = 2  # past the segments before the picture, since one may hold a whole thumbnail
    while data[at : at + 1] == b"\xff" and not _JPEG_FRAME.match(data, at):
        at += 1 if data[at + 1 : at + 2] == b"\xff" else 2 + int.from_bytes(data[at + 2 : at + 4])
    return data.find(b"\xff\xd9", at) > 0
