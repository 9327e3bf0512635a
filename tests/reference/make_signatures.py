"""The public signatures, as plain data. Run under a release, it stores that release's."""

import inspect
import json
from pathlib import Path

import skrobustgee

MODULES = "datasets", "exceptions", "metrics", "model_selection", "plotting", "preprocessing"


def describe(function):
    """Return each parameter's name, kind and default."""
    return [
        [
            name,
            parameter.kind.name,
            None if parameter.default is parameter.empty else repr(parameter.default),
        ]
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self"
    ]


def public_signatures():
    """Return every public name, with its signature if it is a function, a class or a method."""
    found = {}
    for module in ("", *MODULES):
        owner = getattr(skrobustgee, module) if module else skrobustgee
        for name in owner.__all__:
            item, path = getattr(owner, name), f"{module}.{name}".lstrip(".")
            ours = module != "exceptions" and (inspect.isfunction(item) or inspect.isclass(item))
            found[path] = describe(item) if ours else []
            for member, method in inspect.getmembers(item, inspect.isroutine) if ours else ():
                if member[0] != "_" and (method.__module__ or "").startswith("skrobustgee"):
                    found[f"{path}.{member}"] = describe(method)
    return found


if __name__ == "__main__":
    lines = [
        f"{json.dumps(path)}: {json.dumps(each)}" for path, each in public_signatures().items()
    ]
    stored = Path(__file__).with_name(f"signatures_{skrobustgee.__version__}.json")
    stored.write_text("{\n" + ",\n".join(lines) + "\n}\n")
