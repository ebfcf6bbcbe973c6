"""The API reference, in Markdown, from the docstrings. As a script, it prints it."""

import inspect
import re
import textwrap

from tools.public import Entry, entries

_OPENING = """# API reference

`make reference` builds this page from the docstrings, so change those. Any name that is not here
is private.
"""
_LISTS = ("Args:", "Attributes:", "Raises:")


def page() -> str:
    """The whole page."""
    everything, shown = list(entries()), set()
    modules = [entry.name for entry in everything if inspect.ismodule(entry.value)]
    parts = [_OPENING, " · ".join(f"[{name}](#{name.replace('.', '')})" for name in modules) + "\n"]
    for entry in everything:
        if entry.member and entry.value in shown:  # inherited from a class above
            continue
        shown.add(entry.value)
        parts.append(_section(entry))
    return "\n".join(parts)


def _section(entry: Entry) -> str:
    text = "\n\n".join(map(_paragraph, inspect.cleandoc(entry.value.__doc__).split("\n\n")))
    if inspect.ismodule(entry.value):
        return f"## {entry.name}\n\n{text}\n"
    call = entry.signature.replace(entry.name, entry.name.rpartition(".")[2], 1)
    if entry.member:
        return f"**`.{call}`**: {text}\n"
    if any("=" in name for name in entry.attributes):
        names = ", ".join(f"`{name.split()[0]}`" for name in entry.attributes)
        text += f"\n\n{names}. See [Diagnosing a run](diagnostics.md)."
    heading = f"### {entry.name}\n\n" + (f"`{call}`\n\n" if "(" in call else "")
    return f"{heading}{text}\n"


def _paragraph(text: str) -> str:
    title, _, rest = text.partition("\n")
    body = textwrap.dedent(rest)
    if title == "Example:":
        return f"```pycon\n{body}\n```"
    if title == "Returns:":
        return f"Returns: {body}"
    if title in _LISTS:
        items = re.sub(r"^(\S[^:]*):", r"- `\1`:", body, flags=re.MULTILINE)
        return items if title == "Args:" else f"{title}\n\n{items}"
    return text


if __name__ == "__main__":
    print(page(), end="")
