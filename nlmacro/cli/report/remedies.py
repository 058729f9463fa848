"""The library's messages name Python arguments. Someone who wrote a study needs its keys."""

import re
from collections.abc import Callable

# In order. Most arguments are keys of the same name, and only need TOML's spelling.
REWRITES: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"`fit\(y, transforms=\{'(.*?)': '(.*?)'\}\)`": r'`"\1" = "\2"` under [transforms]',
    r"Pass options=\{'until_converged': True\}": "Set `until_converged = true` in a model",
    r"`fit\.summary\(\)`": "The model's table of convergence",
    r" `fit\.gaps` lists them\.": "",
    r": see `(\w+\.)?(failures|warnings)`": "",
    r"Aggregate it with `nm\.convert_frequency\(series, '(\w+)', .*?`": r'Set `freq = "\1"`',
    r"`series\.asfreq\('M', how='end'\)`": "`in_last_month = true`",
    r"Pass `data` to `levels`, or make": "Make",
    r"`nm\.transform`": "`series` under [[data]]",
    r"give `read_data`": "set",
    r", or pass origin='(.*?)'": r', or set `end = "\1"`',
    r'fit `BARTVAR\(linear="minnesota"\)` instead': 'give the model `linear = "minnesota"`',
    r"nm\.Signs": "`signs`",
    r"`?\b(units|aggregate)=`": r"`\1`",
    r"`?\b(units|aggregate)='(\w+)'`?": r'`\1.SERIES = "\2"`',
    r"`?\b([a-z_]+)=(True|False|\d+|'[^']*'|\[[^\]]*\])`?": lambda found: _key(*found.groups()),
    r"fit with (?=`)": "set ",
    r"\b([Pp])ass (?=`)": lambda found: "Set " if found[1] == "P" else "set ",
}


def in_study_terms(message: str) -> str:
    for pattern, replacement in REWRITES.items():
        message = re.sub(pattern, replacement, message)
    return re.sub(r"(?<=[a-z] )The model's", "the model's", message)


def _key(name: str, value: str) -> str:
    value = value.lower() if value in ("True", "False") else value.replace("'", '"')
    return f"`{name} = {value}`"
