"""Write api.md from the docstrings: `python docs/make_api.py`, with all extras installed."""

import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_MODULES = ["", ".diagnostics", ".plots", ".targets", ".theory"]
_MODULES += [f".interop.{name}" for name in ("numpyro", "pymc", "bambi", "stan", "blackjax")]
_HEADER = """# API reference

Generated from the docstrings by `docs/make_api.py`. These names are the public interface, and
later releases keep them working. Anything not listed here is internal. Examples assume
`import jax`, `import jax.numpy as jnp` and `import stereojax as sj`.
"""


def _signature(function: Any) -> str:
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def _text(thing: Any) -> str:
    blocks = []
    for block in (inspect.getdoc(thing) or "").replace("``", "`").split("\n\n"):
        if block.startswith(">>>"):
            block = f"```pycon\n{block}\n```"
        elif block.startswith(("Args:", "Attributes:")):
            title, _, items = re.sub(r"\n {8}", " ", block).partition("\n")
            block = f"{title}\n\n" + re.sub(r"^ {4}([*\w]+):", r"- `\1`:", items, flags=re.M)
        blocks.append(block)
    return "\n\n".join(blocks)


def _entries(name: str, thing: Any) -> Iterator[str]:
    if inspect.isfunction(thing):
        yield f"### {name}\n\n`{name}{_signature(thing)}`\n\n{_text(thing)}"
    elif inspect.isclass(thing):
        call = f"`{name}{_signature(thing)}`\n\n" if "Args:" in _text(thing) else ""
        yield f"### {name}\n\n{call}{_text(thing)}"
        for member, value in vars(thing).items():
            is_member = inspect.isfunction(value) or isinstance(value, property)
            if is_member and not member.startswith("_") and value.__doc__:
                arguments = "" if isinstance(value, property) else _signature(value)
                yield f"**`.{member}{arguments}`**: {_text(value)}"


def reference() -> str:
    parts = [_HEADER.strip()]
    for suffix in _MODULES:
        module = importlib.import_module(f"stereojax{suffix}")
        parts.append(f"## sj{suffix}\n\n{_text(module)}")
        for name in module.__all__:
            parts.extend(_entries(f"sj{suffix}.{name}", getattr(module, name)))
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(reference())
