"""Checks the shapes in the package's annotations, on every call that the tests make.

Only shapes: NumPy and JAX arrays stand in for each other, and integers for floats.
"""

import functools
import importlib
import inspect
import pkgutil
import re
import typing

from jaxtyping import AbstractArray, Shaped, jaxtyped

import nlmacro


@functools.cache
def shape_of(annotation):
    """The same shape for any kind of array. None if the annotation states none."""
    for option in typing.get_args(annotation) if is_union(annotation) else [annotation]:
        if isinstance(option, type) and issubclass(option, AbstractArray):
            # An axis such as "m+n" may have any length, since a call need not show m and n.
            axes = re.sub(r"\w+[-+*]\w\S*", "_", option.dim_str)
            return Shaped[typing.Any, axes] if axes else None
    return None


def is_union(annotation):
    return typing.get_origin(annotation) in (typing.Union, type(int | None))


def checked(function):
    hints = {name: shape_of(hint) for name, hint in function.__annotations__.items()}
    if not (hints := {name: hint for name, hint in hints.items() if hint}):
        return function
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def call(*arguments, **keywords):
        result = function(*arguments, **keywords)
        values = dict(zip(names, arguments, strict=False)) | keywords | {"return": result}
        arrays = {name: values[name] for name in hints if hasattr(values.get(name), "shape")}
        with jaxtyped("context"):  # in which a named axis has one length
            wrong = [name for name, value in arrays.items() if not isinstance(value, hints[name])]
        if wrong:
            found = {name: (hints[name].dim_str, value.shape) for name, value in arrays.items()}
            raise AssertionError(f"{function.__qualname__}: the shape of {wrong[0]}, in {found}")
        return result

    return call


def check_everywhere():
    modules = pkgutil.walk_packages(nlmacro.__path__, "nlmacro.")
    modules = [importlib.import_module(module.name) for module in modules]
    replace = functools.cache(checked)  # so that a function stays the same in every module
    classes = {own for module in modules for own in vars(module).values() if is_ours(own, type)}
    for owner in [*modules, *classes]:
        for name, own in list(vars(owner).items()):
            if is_ours(own, type(checked)) and replace(own) is not own:
                setattr(owner, name, replace(own))


def is_ours(value, kind):
    return isinstance(value, kind) and str(value.__module__).startswith("nlmacro.")
