import io
import warnings

import matplotlib.pyplot as plt
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

from nlmacro.plots import fonts, style

LABEL = "失業率"


@pytest.fixture
def installed_font(tmp_path, monkeypatch):
    """One that has just these characters, and that matplotlib has not listed."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0)), pen.lineTo((0, 700)), pen.lineTo((700, 700)), pen.closePath()
    font, glyph, names = FontBuilder(1000), pen.glyph(), [".notdef", "sign"]
    font.setupGlyphOrder(names)
    font.setupCharacterMap(dict.fromkeys(map(ord, LABEL), "sign"))
    font.setupGlyf(dict.fromkeys(names, glyph))
    font.setupHorizontalMetrics(dict.fromkeys(names, (800, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Three Signs", "styleName": "Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(path := str(tmp_path / "signs.ttf"))
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [path])
    monkeypatch.setattr(font_manager.fontManager, "ttflist", list(font_manager.fontManager.ttflist))
    fonts._installed.cache_clear()
    yield
    fonts._installed.cache_clear()


@pytest.mark.usefixtures("installed_font")
def test_a_japanese_label_is_drawn_in_an_installed_font():
    before = plt.rcParams["font.family"].copy()
    figure, _ = style.panels([f"{LABEL} (SA)"], {})
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")  # matplotlib's warning that it draws a box
        figure.savefig(io.BytesIO())
    plt.close(figure)
    assert plt.rcParams["font.family"] == before
