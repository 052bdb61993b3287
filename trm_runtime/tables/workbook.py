"""Excel workbooks, with each cell as text."""

import datetime
import io
import logging
import re
import warnings
import zipfile
from collections.abc import Collection
from decimal import ROUND_HALF_UP, Decimal, localcontext
from typing import Any

from openpyxl import load_workbook
from openpyxl.utils.escape import unescape

from trm_runtime.core.errors import InvalidRequest
from trm_runtime.tables.decoding import LARGEST_TABLE, too_large
from trm_runtime.tables.grids import Cell, Grid, Records, find_header, key, to_records

logger = logging.getLogger("trm_runtime.tables")
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[(?![hms]+])[^]]*]')  # in a number format: text, padding, a colour


def read_workbook(data: bytes, name: str, wanted: Collection[str], sheet: str | None) -> Records:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            archive = zipfile.ZipFile(io.BytesIO(data))
            if sum(part.file_size for part in archive.infolist()) > LARGEST_TABLE:
                raise too_large(f"{name}, unpacked,", LARGEST_TABLE)
            # Such a writer saves 0 for each formula. The library's own reading of this setting is true by default.
            settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
            stand_ins = (None, 0) if re.search(rb'fullCalcOnLoad="(?:1|true)"', settings) else (None,)
            values, formulas = (load_workbook(io.BytesIO(data), read_only=True, data_only=on) for on in (True, False))
            shown = [each for each in values.worksheets if sheet or each.sheet_state == "visible"]
            sheets = {each.title: _read_sheet(each, formulas[each.title], stand_ins) for each in shown}
    except (InvalidRequest, MemoryError):
        raise
    except Exception as error:
        raise InvalidRequest(f"{name} cannot be read as a workbook ({error}). Save it again as .xlsx or CSV.") from None
    filled = [title for title, (grid, _) in sheets.items() if grid]
    if sheet:
        chosen = [title for title in sheets if key(title) == key(sheet)]
    else:
        chosen = [title for title in filled if find_header(sheets[title][0], wanted) is not None] or filled
    if not filled:
        return []
    if len(chosen) != 1:
        raise InvalidRequest(f"{name} has the sheets {', '.join(map(repr, filled))}. Name one with --sheet or sheet=.")
    grid, uncomputed = sheets[chosen[0]]
    if uncomputed:
        raise InvalidRequest(
            f"{name}: the formula in {uncomputed} has no value yet. Open the workbook and save it again."
        )
    if len(filled) > 1 and not sheet:
        logger.warning(f"{name}: only the sheet {chosen[0]!r} is read.")
    return to_records(grid, name, wanted)


def _read_sheet(values: Any, formulas: Any, stand_ins: tuple[int | None, ...]) -> tuple[Grid, str | None]:
    """The rows, and the first formula whose value was never saved."""
    grid, uncomputed = [], None
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs state a smaller range than they fill
    for number, (row, sources) in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1):
        for cell, source in zip(row, sources, strict=True):
            if source.data_type == "f" and cell.value in stand_ins and cell.data_type == "n":
                uncomputed = uncomputed or source.coordinate
        if any(cells := [_cell(cell.value, cell.number_format or "") for cell in row]):
            grid.append((number, cells))
    width = max((len(cells) for _, cells in grid), default=0)
    return [(number, cells + [""] * (width - len(cells))) for number, cells in grid], uncomputed


def _cell(value: object, number_format: str) -> str:
    text, codes = _text(value, number_format), re.sub(_LITERAL, "", number_format).split(";")[0]
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(abs(value).total_seconds()), 60)
        shown = f"{minutes // 60}:{minutes % 60:02}" if "h" in codes.lower() else str(minutes)
        shown = "-" * (value.days < 0) + shown
        whole = f"{shown}:{seconds:02}"
        return Cell.of(whole if seconds or "s" in codes else shown, text, whole if "s" in codes else shown)
    if isinstance(value, bool) or not isinstance(value, int | float) or not re.search("[0#]", codes) or "E" in codes:
        return text
    number, sign = Decimal(f"{value:.15g}").scaleb(2 * ("%" in codes)), "%" * ("%" in number_format)
    places = len(found[1]) if (found := re.search(r"\.([0#?]+)", codes)) else 0
    with localcontext(rounding=ROUND_HALF_UP):
        shown = f"{number:.{places}f}{sign}"
    is_cut = "/" in codes or codes.rstrip(" )").endswith(",")  # a fraction, or thousands
    return Cell.of(f"{float(number):.15g}%" if sign else text, text, None if is_cut else shown)


def _text(value: object, number_format: str) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if number_format.endswith("%"):
            return f"{value * 100:.15g}%"
        text = str(value) if isinstance(value, int) else f"{value:.15g}"
        return text.zfill(len(number_format)) if re.fullmatch("0+", number_format) else text
    if isinstance(value, datetime.datetime | datetime.time):
        return str(value).removesuffix(" 00:00:00").removesuffix("" if value.second or "s" in number_format else ":00")
    return "" if value is None else re.sub(r"\r\n?", "\n", unescape(str(value))).strip()
