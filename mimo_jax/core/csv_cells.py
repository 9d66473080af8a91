"""Users' text in the cells of a CSV file."""

import re
from typing import Any

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def escape_cell(value: Any) -> Any:
    r"""Return the value as `csv.writer` should be given it, so that text stays one cell of text in any spreadsheet.

    A control character is spelled as its escape, since readers disagree on which of them end a row. Text that starts
    like a formula gets an apostrophe before it. A value that is not text is returned as it is.

    Examples:
        >>> print(escape_cell("a\r=1+1"), escape_cell("=1+1"), escape_cell(-1))
        a\r=1+1 '=1+1 -1
    """
    if not isinstance(value, str):
        return value
    text = _CONTROLS.sub(lambda control: control[0].encode("unicode_escape").decode(), value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
