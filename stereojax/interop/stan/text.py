"""A Stan program's declarations and statements, and programs that are made of some of them."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

DATA, PARAMETERS, GENERATED = "data", "parameters", "generated quantities"
_BEFORE_PARAMETERS = "functions", DATA, "transformed data"
_MOST_NESTED = 16  # includes
_CONTROL = re.compile(r"\s*(?:[{}]|else\b|(?P<header>(?:for|if|while|profile)\s*\())")
_DECLARATION = re.compile(r"\s*(?:array\s+)?(\w+)\b\s*(?:<[^>]*>)?\s*([A-Za-z].*)", re.S)
_DISTRIBUTION = re.compile(r"\b(\w+_(?:lpmf|lupmf|lcdf|lccdf))\s*\(")


class Statement(NamedTuple):
    """One that ends in a semicolon, after any braces and headers of loops and branches."""

    control: str
    text: str
    depth: int

    @property
    def declared(self) -> dict[str, str]:
        """A new variable, with its type or that of its entries."""
        found = _DECLARATION.match(outside_brackets(self.text))
        return {re.findall(r"\w+", found[2])[0]: found[1]} if found else {}

    @property
    def assigned(self) -> set[str]:
        """A Stan function cannot change its arguments, so only these can change."""
        left, sign, _ = outside_brackets(self.text, "[{").partition("=")
        is_assignment = sign and not re.match(r"\s*(print|reject|fatal_error)\b", left)
        return set(self.declared) or (_words(left) if is_assignment else set())


class Source(NamedTuple):
    """The text of each block, with its includes and without its comments."""

    blocks: dict[str, str]

    @classmethod
    def of(cls, code: str, folder: Path) -> "Source":
        text, blocks, at = _bare(code, folder, _MOST_NESTED), {}, 0
        while (opening := text.find("{", at)) >= 0:
            name, at = " ".join(text[at:opening].split()), _after(text, opening)
            blocks[name] = text[opening + 1 : at - 1]
        return cls(blocks)

    def __str__(self) -> str:
        return "\n".join(f"{name} {{{text}}}" for name, text in self.blocks.items())

    @property
    def drops_constants(self) -> bool:
        return bool(re.search(r"~|_lup[dm]f", str(self)))

    @property
    def has_open_loops(self) -> bool:
        """Whether an evaluation might take very long at a far point, as a solver's does."""
        solvers = r"\b(while|(ode|dae|integrate|algebra_solver|solve|laplace)(_\w+)?)\s*\("
        return bool(
            re.search(solvers, " ".join(v for k, v in self.blocks.items() if k != GENERATED))
        )

    def declared(self, block: str) -> dict[str, str]:
        """A block's own variables, with their types."""
        outermost = (each for each in self.statements(block) if not each.depth)
        return {name: kind for each in outermost for name, kind in each.declared.items()}

    def with_dims_of_data(self) -> "Source":
        """A program whose only output is ``dims_0``, ``dims_1`` and so on."""
        outputs = "".join(
            f"array[size(dims({name}))] int dims_{number} = dims({name});"
            for number, name in enumerate(self.declared(DATA))
        )
        return Source(self._only(("functions", DATA)) | {GENERATED: outputs})

    def up_to_parameter(self, name: str) -> "Source":
        """No parameter's bounds can depend on a later one, so those may go."""
        statements = list(self.statements(PARAMETERS))
        last = next(place for place, each in enumerate(statements) if name in each.declared)
        kept = "".join(each.text for each in statements[: last + 1])
        return Source(self._only(_BEFORE_PARAMETERS) | {PARAMETERS: kept})

    def generating(self, names: Collection[str], last: str) -> "Source":
        """With only what these generated quantities need, and then a number called ``last``."""
        statements = list(self.statements(GENERATED))
        needed = set(names).union(*(_words(each.control) for each in statements))
        for _ in statements:  # a pass that adds a name takes in another statement
            uses = (_words(each.text) for each in statements if each.assigned & needed)
            if (more := needed.union(*uses)) == needed:
                break
            needed = more

        def kept(each: Statement) -> str:
            is_needed = each.assigned & needed or _words(each.text) <= {"break", "continue"}
            return each.control + (each.text if is_needed else ";")

        text = "".join(map(kept, statements)) + f"real {last} = 0;"
        return Source(self.blocks | {GENERATED: text})

    def skipping_empty_counts(self) -> "Source":
        """Stan's own distributions give 0 for no data, where stanli refuses an array of no ints."""
        own = _words(self.blocks.get("functions", ""))

        def guarded(each: Statement) -> str:
            text, (left, sign, right) = each.text, each.text.partition("~")
            law = right.partition("(")[0].strip()
            if sign and own.isdisjoint([f"{law}_lpmf", f"{law}_lpdf"]):
                return f"{each.control}{{ if (size({left}) > 0) {text} }}"
            for found in reversed(list(_DISTRIBUTION.finditer(text))):
                call = text[found.start() : _after(text, found.end() - 1)]
                counts, bar, _ = call[len(found[0]) :].partition("|")
                if bar and found[1].replace("_lupmf", "_lpmf") not in own:
                    rest = text[found.start() + len(call) :]
                    text = f"{text[: found.start()]}(size({counts}) > 0 ? {call} : 0){rest}"
            return each.control + text

        later = self.blocks.keys() - {"functions", DATA, PARAMETERS}
        changed = {name: "".join(map(guarded, self.statements(name))) for name in later}
        return Source(self.blocks | changed)

    def _only(self, names: Collection[str]) -> dict[str, str]:
        return {name: text for name, text in self.blocks.items() if name in names}

    def statements(self, block: str) -> Iterator[Statement]:
        """The last has no text, but may close some braces."""
        depth = 0
        for piece in re.split(r"(?<=;)", self.blocks.get(block, "")):
            at = 0
            while found := _CONTROL.match(piece, at):
                depth += found[0].count("{") - found[0].count("}")
                at = _after(piece, found.end() - 1) if found["header"] else found.end()
            for number, text in enumerate(_one_by_one(piece[at:])):
                yield Statement("" if number else piece[:at], text, depth)


def _one_by_one(text: str) -> list[str]:
    """A declaration of several variables as one of each. Any other statement is left whole."""
    if not (found := _DECLARATION.match(outside_brackets(text))):
        return [text]
    first = found.start(2)
    parts = (part.span() for part in re.finditer("[^,;]+", found[2]))
    return [f"{text[:first]} {text[first + start : first + end]};" for start, end in parts]


def _bare(code: str, folder: Path, levels: int) -> str:
    """With no comment, and nothing in a string that could pass for the program's structure."""

    def replaced(found: re.Match[str]) -> str:
        if found["file"] and levels and (path := folder / found["file"]).is_file():
            return _bare(path.read_text(encoding="utf-8"), folder, levels - 1)
        return re.sub(r"[][{}();~|]", " ", found[0]) if found[0].startswith('"') else " "

    pattern = r'#include\s*[<"]?(?P<file>[^\s">]+)[">]?|"[^"]*"|//[^\n]*|/\*.*?\*/'
    return re.sub(pattern, replaced, code, flags=re.S)


def _after(text: str, opening: int) -> int:
    """The place after the bracket that closes the one at ``opening``."""
    depth = 0
    for found in re.compile(r"[][(){}]").finditer(text, opening):
        if not (depth := depth + (1 if found[0] in "([{" else -1)):
            return found.end()
    return len(text)


def outside_brackets(text: str, kinds: str = "([{") -> str:
    """With blanks in their place."""
    while found := re.search(f"[{re.escape(kinds)}]", text):
        start, end = found.start(), _after(text, found.start())
        text = text[:start] + " " * (end - start) + text[end:]
    return text


def _words(text: str) -> set[str]:
    return set(re.findall(r"\b[A-Za-z]\w*", re.sub(r'"[^"]*"', "", text)))
