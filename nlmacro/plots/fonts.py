"""Fonts for labels in scripts that matplotlib's own lack, such as Chinese and Japanese."""

import contextlib
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text


def add_fallbacks(figure: Figure) -> None:
    """Each text keeps its font, and takes its other characters from installed ones."""
    for text in figure.findobj(Text):
        if (words := text.get_text()).isascii():
            continue
        own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        lacking = frozenset(
            ord(c) for c in words if c.isprintable() and not own.get_char_index(ord(c))
        )
        if lacking:
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *_families(lacking)])))


def _families(lacking: frozenset[int]) -> list[str]:
    """As few as have these characters."""
    names = []
    while lacking and (fonts := _installed()):
        path = max(fonts, key=lambda path: len(lacking & fonts[path]))
        if not lacking & fonts[path]:
            break
        # Matplotlib's list of fonts is made once, and lacks those that were installed later.
        if all(entry.fname != path for entry in font_manager.fontManager.ttflist):
            font_manager.fontManager.addfont(path)
        names.append(font_manager.get_font(path).family_name)
        lacking -= fonts[path]
    return names


@cache
def _installed() -> dict[str, frozenset[int]]:
    """The characters of each font file. The last resorts only have a box for each script."""
    known = {
        *font_manager.findSystemFonts(),
        *(own.fname for own in font_manager.fontManager.ttflist),
    }
    found = {}
    for path in sorted(
        known, key=lambda path: ("sans" not in path.casefold(), "Regular" not in path, path)
    ):
        with contextlib.suppress(OSError, RuntimeError):
            if (
                "lastresort" not in path.casefold()
                and (font := font_manager.get_font(path)).scalable
            ):
                found[path] = frozenset(font.get_charmap())
    return found
