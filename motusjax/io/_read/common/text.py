"""Decoding the text headers that people open and save in editors."""

import codecs


def decoded(content: bytes) -> str:
    """Keys and numbers are ASCII, so a code page does not matter."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if wide else "utf-8-sig", errors="replace")


def header_lines(content: bytes, *, strip: bool = True) -> list[str]:
    return [line.strip() if strip else line for line in decoded(content).splitlines()]
