"""Spells TOML. Text is escaped, also in comments, so that a server's names cannot add keys."""

import textwrap


def pair(key: str, value: object) -> str:
    """A line that sets a key."""
    return f"{key} = {spelt(value)}"


def spelt(value: object) -> str:
    """Text, a number, a truth value or a list of them."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(spelt, value))}]"
    if isinstance(value, int | float):
        return repr(value).removesuffix(".0")
    text = str(value)
    if '"' in text and "'" not in text and text.isprintable():
        return f"'{text}'"  # Siemens node ids are full of quotes
    return '"' + _visible(text.replace("\\", "\\\\").replace('"', '\\"')) + '"'


def _visible(text: str) -> str:
    def escape(code: int) -> str:
        return f"\\u{code:04X}" if code <= 0xFFFF else f"\\U{code:08X}"

    return "".join(c if c.isprintable() else escape(ord(c)) for c in text)


def comment(text: str) -> str:
    """One line, cut if it is very long."""
    return f"# {_visible(text[:2000])}"


def wrapped(text: str) -> list[str]:
    """A comment over as many lines as it takes."""
    return [comment(line) for line in textwrap.wrap(text, 98, break_on_hyphens=False)]
