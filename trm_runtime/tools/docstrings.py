"""A tool's description, and each parameter's note, from its docstring."""

import re

import griffe

_TITLES = r"(?:(?:Keyword|Other) )?(?:Args|Arguments|Parameters|Params)"
# The parameters' section in Google's, NumPy's and Sphinx's style.
_PARAMETERS = re.compile(
    rf"^(?P<margin> *){_TITLES}:\n(?:(?:(?P=margin) +.*)?\n)*"
    rf"|^ *{_TITLES}\n *-{{3,}}\n(?:(?!.*\n *-{{3,}}\n).*\n)*"
    r"|^(?P<indent> *):(?:param|parameter|arg|argument|key|keyword|type) .*\n(?:(?P=indent) +.*\n)*",
    re.MULTILINE | re.IGNORECASE,
)


def read_docstring(text: str) -> tuple[str, dict[str, str]]:
    """The notes are read in whichever common style finds the most. All the rest is the description."""
    readings = []
    for parse in (griffe.parse_google, griffe.parse_numpy, griffe.parse_sphinx):
        # A docstring that opens with `Args:` needs a first line, or its indentation is lost.
        sections = parse(griffe.Docstring("\n" + text), warnings=False)
        listed = [each.value for each in sections if each.kind.value in ("parameters", "other parameters")]
        readings.append({each.name.lstrip("*"): each.description for group in listed for each in group})
    notes = max(readings, key=len)
    return (_PARAMETERS.sub("", text + "\n") if notes else text).strip(), notes
