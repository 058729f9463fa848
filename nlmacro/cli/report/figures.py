"""The library's figures as SVG, under the study's labels. They are printed, and kept as files."""

import base64
import io
import re
import textwrap
from collections.abc import Mapping
from typing import NamedTuple, Self

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.text import Text

from nlmacro.cli.report.recessions import Recessions


class Image(NamedTuple):
    svg: str
    description: str
    inches: float

    @classmethod
    def of(cls, figure: Figure, labels: Mapping[str, str]) -> Self:
        words = []
        for text in figure.findobj(Text):
            name, *rest = text.get_text().split("\n")
            if titled := re.fullmatch(r"(Quantiles|Drivers) of (.*?)(, [^,]* ahead)?", name):
                name = f"{titled[1]} of {labels.get(titled[2], titled[2])}{titled[3] or ''}"
                text.set_text("\n".join([name, *rest]))
            elif name in labels:
                text.set(text="\n".join([textwrap.fill(labels[name], 26), *rest]), parse_math=False)
            words += [labels.get(name, name)] * (text.get_fontweight() == "bold" and bool(name))
        figure.savefig(svg := io.StringIO(), format="svg", metadata={"Date": None})
        plt.close(figure)
        return cls(svg.getvalue(), ", ".join(words), figure.get_figwidth())

    @property
    def source(self) -> str:
        return f"data:image/svg+xml;base64,{base64.b64encode(self.svg.encode()).decode()}"


def shade(figure: Figure, time: pd.Index, recessions: Recessions) -> Figure:
    """In a figure whose panels all run over periods like these."""
    for axis in figure.axes if isinstance(time, pd.PeriodIndex) else ():
        limits = axis.get_xlim()
        for ends in recessions:
            first, last = (day.asfreq(time.freqstr).ordinal for day in ends)  # type: ignore[attr-defined]
            axis.axvspan(first - 0.5, last + 0.5, color="#e3e3e3", linewidth=0, zorder=0)
        axis.set_xlim(limits)
    return figure
