"""The public interface: what the manual's reference lists."""

import dataclasses
import pkgutil
import re
from pathlib import Path

PAGES = sorted((Path(__file__).parents[1] / "docs" / "reference").glob("*.md"))
ENTRIES = re.findall(
    r"\.\. auto(\w+):: nlmacro\.([\w.]+)(\(\))?\n(   :members:.*)?",
    "".join(page.read_text("utf-8") for page in PAGES),
)


def name_of(path):
    return path if path.startswith("datasets.") else path.split(".")[-1]


NEVER_MADE = {name_of(path) for kind, path, bare, _ in ENTRIES if bare or kind == "exception"}
NEVER_MADE -= {"Scenario"}


def public_objects():
    """By name. An attribute of instances is None."""
    found = {}
    for _, path, _, members in ENTRIES:
        found[name_of(path)] = own = pkgutil.resolve_name(f"nlmacro.{path}")
        names = re.findall(r"\w+", members)[1:]
        if members and not names:
            fields = dataclasses.fields(own) if dataclasses.is_dataclass(own) else ()
            names = {*dir(own), *getattr(own, "__annotations__", ()), *(f.name for f in fields)}
            names = sorted(name for name in names - {*dir(tuple)} if name[0] != "_")
        found |= {f"{name_of(path)}.{name}": getattr(own, name, None) for name in names}
    return found
