"""R's .rds and .rda files, parsed by rdata: their objects, and which of these are tables."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bicens._errors import DataError, listing, missing_extra
from bicens._files.archives import check_cells
from bicens._files.source import FileContent

_LATIN_1, _UTF_8 = 4, 8
_ARROW_VECTORS = [
    b"arrow::array_" + kind for kind in (b"dbl_vector", b"int_vector", b"string_vector", b"factor")
]
# The codes of R's namespaces, packages and other objects that the parser does not know.
_UNKNOWN_TYPE = re.compile(r"2(4\d|5[0-5]) is not a valid RObjectType")
ATOMIC = ("LGL", "INT", "REAL", "STR")


@dataclass(frozen=True)
class RValue:
    """A node of rdata's parse tree. Its own conversion drops classes, and fails on a Surv."""

    node: Any
    encoding: str
    """That of the strings which do not declare one."""

    def child(self, node: Any) -> "RValue":
        return RValue(node.referenced_object or node, self.encoding)

    @property
    def type(self) -> str:
        return str(self.node.info.type.name)

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        return self.child(self.node.attributes).items() if self.node.attributes else {}

    @cached_property
    def classes(self) -> list[str | None]:
        return self.words("class")

    @property
    def shape(self) -> list[int]:
        dim = self.attributes.get("dim")
        return [len(self.node.value)] if dim is None else dim.node.value.tolist()

    def words(self, attribute: str) -> list[str | None]:
        value = self.attributes.get(attribute)
        return [] if value is None else value.strings()

    def strings(self) -> list[str | None]:
        return [self._decoded(each) for each in self.node.value] if self.type == "STR" else []

    def elements(self) -> list[tuple[str, "RValue"]]:
        """Of a list, each with its name or else its position."""
        names = self.words("names") or [None] * len(self.node.value)
        return [
            (name or str(place), self.child(node))
            for place, (name, node) in enumerate(zip(names, self.node.value, strict=True), start=1)
        ]

    def items(self) -> dict[str, "RValue"]:
        """Of a pairlist, as attributes and saved objects are."""
        found, link = {}, self.node
        while link.info.type.name == "LIST":
            found[str(self._decoded(self.child(link.tag).node.value))] = self.child(link.value[0])
            link = link.value[1]
        return found

    def _decoded(self, text: Any) -> str | None:
        if text.value is None:
            return None
        if text.info.gp & _LATIN_1:  # R, too, takes this to mean Windows' superset.
            return str(text.value.decode("cp1252", "replace"))
        return str(text.value.decode("utf-8" if text.info.gp & _UTF_8 else self.encoding))


def find_table(source: FileContent, encoding: str | None) -> RValue:
    """The data frame to read. A matrix or a list of columns counts only where there is none."""
    root = _parsed(source, encoding)
    objects = root.items() if source.content.startswith(b"RD") else {"": root}
    found = [each for name, value in objects.items() for each in _within(name, value)]
    frames = {name: value for name, value in found if "data.frame" in value.classes}
    others = {name: value for name, value in found if _is_like_a_table(value)}
    tables = frames | others if source.table is not None else frames or others
    if not tables:
        held = listing([f"{name} ({_kind(value)})".strip() for name, value in found], show=str)
        raise DataError(
            f"{source.name} holds no data frame, only: {held or 'nothing'}. "
            "In R, convert it with as.data.frame() and save it again."
        )
    return tables[source.choose(tables, "tables")]


def _within(name: str, value: RValue) -> Iterator[tuple[str, RValue]]:
    yield name, value
    if value.type == "VEC" and set(value.classes) <= {"list", "by"}:
        for key, element in value.elements():
            yield from _within(f"{name}${key}" if name else key, element)


def _is_like_a_table(value: RValue) -> bool:
    if value.type in ATOMIC:
        return len(value.shape) == 2 and "table" not in value.classes
    if value.type != "VEC" or value.classes or not value.words("names"):
        return False
    columns = [element for _, element in value.elements()]
    return all(it.type in ATOMIC for it in columns) and len({it.shape[0] for it in columns}) == 1


def _kind(value: RValue) -> str:
    names = {"CLO": "function", "VEC": "list", "ENV": "environment", "NILVALUE": "NULL"}
    return str(value.classes[0]) if value.classes else names.get(value.type, "vector")


def _parsed(source: FileContent, encoding: str | None) -> RValue:
    try:
        from rdata import parser
    except ImportError as error:
        raise missing_extra("Reading an R file", "rdata", "files") from error
    expanded = 0

    def sequence(dtype: type[np.number[Any]], kind: str) -> Any:
        def expand(state: Any) -> tuple[Any, Any]:
            nonlocal expanded
            length, start, step = state.value
            expanded += int(length)
            check_cells(expanded, source.name, source.packed_size, "Save only the table.")
            values = (start + step * np.arange(int(length))).astype(dtype)
            return replace(state.info, type=parser.RObjectType[kind]), values

        return expand

    def strings(state: Any) -> tuple[Any, Any]:
        """as.character() of numbers, which R puts off. rdata would spell NA as a word."""
        numbers, penalty = state.value[0], int(state.value[1].value[0])
        info = replace(numbers.info, type=parser.RObjectType.CHAR, gp=0)
        cells = [parser.RObject(info, _spelled(x, penalty), None) for x in numbers.value.tolist()]
        return replace(info, type=parser.RObjectType.STR, attributes=False), cells

    constructors = dict(parser.DEFAULT_ALTREP_MAP) | {
        b"compact_intseq": sequence(np.int32, "INT"),
        b"compact_realseq": sequence(np.float64, "REAL"),
        b"deferred_string": strings,
        b"wrap_list": parser.DEFAULT_ALTREP_MAP[b"wrap_real"],
        # The arrow package saves each of its vectors as a plain one.
        **dict.fromkeys(_ARROW_VECTORS, lambda state: (replace(state.info), state.value)),
    }
    extension = ".rda" if source.content.startswith(b"RD") else ".rds"
    try:
        with warnings.catch_warnings(action="ignore"):
            data = parser.parse_data(
                source.content, altrep_constructor_dict=constructors, extension=extension
            )
    except DataError:
        raise
    except Exception as error:  # The parser fails wherever it happens to be.
        is_unknown = isinstance(error, NotImplementedError | RecursionError | KeyError)
        if is_unknown or _UNKNOWN_TYPE.match(str(error)):
            raise DataError(
                f"{source.name} holds objects that only R can read, such as a package's function "
                f"or a fitted model ({error}). Save the table alone, with "
                "saveRDS(x, file, version = 2)."
            ) from error
        raise DataError(
            f"{source.name} cannot be read as an R file: it is cut short or damaged. Save it "
            "again, with saveRDS() or write.csv()."
        ) from error
    native = data.extra.encoding if data.extra.encoding != "ANSI_X3.4-1968" else None
    return RValue(data.object, encoding or native or "utf-8")


def _spelled(number: float | None, penalty: int) -> bytes | None:
    if number is None or number != number:
        return None
    if isinstance(number, int) or np.isinf(number):
        return str(number).replace("inf", "Inf").encode()
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return (scientific if len(fixed) > len(scientific) + penalty else fixed).encode()
