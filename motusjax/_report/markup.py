"""Building HTML so that text is escaped unless it was built here."""

import html
from collections.abc import Iterable, Mapping


class Markup(str):
    """HTML that is safe to include as it stands."""


def join(parts: Iterable[object]) -> Markup:
    return Markup("".join(part if isinstance(part, Markup) else html.escape(str(part)) for part in parts))


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """An element. In an attribute's name, `_` stands for `-`, and one at the end is dropped, as in `class_`."""
    listed = "".join(f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(v))}"' for key, v in attributes.items())
    if name in ("meta", "input", "img"):
        return Markup(f"<{name}{listed}>")
    return Markup(f"<{name}{listed}>{join(children)}</{name}>")


def section(title: str, *children: object, **attributes: object) -> Markup:
    return tag("section", tag("h2", title), *children, **attributes)


def note(text: str) -> Markup:
    return tag("p", text, class_="note")


def facts(pairs: Mapping[str, object]) -> Markup:
    return tag("dl", *(tag("div", tag("dt", name), tag("dd", value)) for name, value in pairs.items()))
