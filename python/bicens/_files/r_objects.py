"""This module parses R's .rds and .rda files through rdata, and looks for a table in them."""

import math
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bicens._errors import DataError, listing, missing_extra
from bicens._files.archives import check_cells
from bicens._files.source import FileContent

# The bits by which an R string declares its encoding.
_LATIN_1 = 4
_UTF_8 = 8
# The compact forms in which the arrow package saves its vectors.
_ARROW_VECTORS = [
    b"arrow::array_" + kind for kind in (b"dbl_vector", b"int_vector", b"string_vector", b"factor")
]
# The codes of R's namespaces, packages and other objects that the parser does not know.
_UNKNOWN_TYPE = re.compile(r"2(4\d|5[0-5]) is not a valid RObjectType")
# R's internal names for the types of logical, integer, double and character vectors.
ATOMIC = ("LGL", "INT", "REAL", "STR")


@dataclass(frozen=True)
class RValue:
    """An RValue is one R object, held as a node of rdata's parse tree.

    The tree is read directly, because rdata's own conversion drops classes and fails on a Surv.
    """

    node: Any
    encoding: str
    """The encoding of the strings that do not declare one."""

    def child(self, node: Any) -> "RValue":
        """Wrap another node of the same file, following it if it refers to an earlier object."""
        return RValue(node.referenced_object or node, self.encoding)

    @property
    def type(self) -> str:
        """Return R's internal name for the object's type, such as "REAL", or "VEC" for a list."""
        return str(self.node.info.type.name)

    @cached_property
    def attributes(self) -> dict[str, "RValue"]:
        """Return the object's attributes by name."""
        return self.child(self.node.attributes).pairlist_items() if self.node.attributes else {}

    @cached_property
    def classes(self) -> list[str | None]:
        """Return the names in the object's class attribute, the most specific first."""
        return self.attribute_strings("class")

    @property
    def shape(self) -> list[int]:
        """Return the dimensions of an array, or a list of just the length of a vector."""
        dim = self.attributes.get("dim")
        return [len(self.node.value)] if dim is None else dim.node.value.tolist()

    def attribute_strings(self, attribute: str) -> list[str | None]:
        """Return the strings in an attribute, or an empty list if the object lacks it."""
        value = self.attributes.get(attribute)
        return [] if value is None else value.strings()

    def strings(self) -> list[str | None]:
        """Return a character vector's strings, with None for NA. Any other type has none."""
        return [self._decode(string) for string in self.node.value] if self.type == "STR" else []

    def elements(self) -> list[tuple[str, "RValue"]]:
        """Return the elements of a list, each with its name or else its position from 1."""
        names = self.attribute_strings("names") or [None] * len(self.node.value)
        named_nodes = zip(names, self.node.value, strict=True)
        return [
            (name or str(position), self.child(node))
            for position, (name, node) in enumerate(named_nodes, start=1)
        ]

    def pairlist_items(self) -> dict[str, "RValue"]:
        """Return the items of a pairlist, R's linked list of attributes or of saved objects."""
        items = {}
        link = self.node
        while link.info.type.name == "LIST":
            symbol = self.child(link.tag)
            name = str(self._decode(symbol.node.value))
            items[name] = self.child(link.value[0])
            link = link.value[1]
        return items

    def _decode(self, string: Any) -> str | None:
        """Decode the node of one string in its declared encoding, or return None for NA."""
        if string.value is None:
            return None
        if string.info.gp & _LATIN_1:  # R, too, takes this to mean Windows' superset.
            return str(string.value.decode("cp1252", "replace"))
        return str(string.value.decode("utf-8" if string.info.gp & _UTF_8 else self.encoding))


def find_table(source: FileContent, encoding: str | None) -> RValue:
    """Return the table that the user names in an R file, or else its only one.

    Tables within lists count too, under names such as "study$wave1". A matrix or a list of columns
    counts only if the user names it or the file has no data frame.
    """
    root = _parse(source, encoding)
    saved = root.pairlist_items() if _is_workspace(source) else {"": root}
    objects = [entry for name, value in saved.items() for entry in _nested_objects(name, value)]
    frames = {name: value for name, value in objects if "data.frame" in value.classes}
    others = {name: value for name, value in objects if _is_like_a_table(value)}
    tables = (frames or others) if source.table is None else (frames | others)
    if not tables:
        descriptions = [f"{name} ({_describe(value)})".strip() for name, value in objects]
        contents = listing(descriptions, show=str) or "nothing"
        raise DataError(
            f"{source.name} holds no data frame, only: {contents}. "
            "In R, convert it with as.data.frame() and save it again."
        )
    return tables[source.choose(tables, "tables")]


def _is_workspace(source: FileContent) -> bool:
    """Say whether a file holds named objects from save(), and not one object from saveRDS()."""
    return source.content.startswith(b"RD")


def _nested_objects(name: str, value: RValue) -> Iterator[tuple[str, RValue]]:
    """Yield an object and, if it is a plain list, all the objects within it, with their names."""
    yield name, value
    if value.type == "VEC" and set(value.classes) <= {"list", "by"}:
        for key, element in value.elements():
            yield from _nested_objects(f"{name}${key}" if name else key, element)


def _is_like_a_table(value: RValue) -> bool:
    """Say whether an object is a matrix, or a named list of vectors that have one length.

    A cross-tabulation from table() is not, since its rows are not observations.
    """
    if value.type in ATOMIC:
        return len(value.shape) == 2 and "table" not in value.classes
    if value.type != "VEC" or value.classes or not value.attribute_strings("names"):
        return False
    columns = [element for _, element in value.elements()]
    if not all(column.type in ATOMIC for column in columns):
        return False
    return len({column.shape[0] for column in columns}) == 1


def _describe(value: RValue) -> str:
    """Return what to call an object in a message: its first class, or a word for its type."""
    names = {"CLO": "function", "VEC": "list", "ENV": "environment", "NILVALUE": "NULL"}
    return str(value.classes[0]) if value.classes else names.get(value.type, "vector")


def _parse(source: FileContent, encoding: str | None) -> RValue:
    """Parse an R file with rdata, and return the root of its tree."""
    try:
        from rdata import parser
    except ImportError as error:
        raise missing_extra("Reading an R file", "rdata", "files") from error
    constructors = _altrep_constructors(source)
    extension = ".rda" if _is_workspace(source) else ".rds"
    try:
        with warnings.catch_warnings(action="ignore"):
            data = parser.parse_data(
                source.content, altrep_constructor_dict=constructors, extension=extension
            )
    except DataError:
        raise
    except Exception as error:  # A damaged file can make the parser raise any kind of error.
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
    # A file from R's C locale declares ASCII, which says nothing of the other bytes in it.
    declared = data.extra.encoding if data.extra.encoding != "ANSI_X3.4-1968" else None
    return RValue(data.object, encoding or declared or "utf-8")


def _altrep_constructors(source: FileContent) -> dict[bytes, Any]:
    """Return the functions by which rdata expands the vectors that R saves in a compact form.

    R calls these forms ALTREP. It saves 1:n, for example, as a length, a start and a step. Each
    function takes that saved state, and returns the header and the values of the plain vector.
    """
    from rdata import parser

    n_expanded = 0

    def sequence_expander(dtype: type[np.number[Any]], r_type: str) -> Callable[[Any], Any]:
        """Return the function that expands arithmetic sequences of this type."""

        def expand(state: Any) -> tuple[Any, Any]:
            """Expand one sequence, unless the file's sequences together pass the limit on cells."""
            nonlocal n_expanded
            length, start, step = state.value
            n_expanded += int(length)
            check_cells(n_expanded, source.name, source.packed_size, "Save only the table.")
            values = (start + step * np.arange(int(length))).astype(dtype)
            return replace(state.info, type=parser.RObjectType[r_type]), values

        return expand

    def expand_deferred_strings(state: Any) -> tuple[Any, Any]:
        """Carry out an as.character() of numbers that R put off. rdata would spell NA as a word."""
        numbers = state.value[0]
        scipen = int(state.value[1].value[0])
        info = replace(numbers.info, type=parser.RObjectType.CHAR, gp=0)
        strings = [
            parser.RObject(info, _as_character(number, scipen), None)
            for number in numbers.value.tolist()
        ]
        return replace(info, type=parser.RObjectType.STR, attributes=False), strings

    return dict(parser.DEFAULT_ALTREP_MAP) | {
        b"compact_intseq": sequence_expander(np.int32, "INT"),
        b"compact_realseq": sequence_expander(np.float64, "REAL"),
        b"deferred_string": expand_deferred_strings,
        b"wrap_list": parser.DEFAULT_ALTREP_MAP[b"wrap_real"],
        # The arrow package saves each of its vectors as a plain one.
        **dict.fromkeys(_ARROW_VECTORS, lambda state: (replace(state.info), state.value)),
    }


def _as_character(number: float | None, scipen: int) -> bytes | None:
    """Spell a number as R's as.character() does, or return None for a missing one.

    It has 15 significant digits. Scientific notation is used where it is shorter by more than
    `scipen` characters, so that 100000 is "1e+05" by default.
    """
    if number is None or math.isnan(number):
        return None
    if isinstance(number, int) or math.isinf(number):
        return str(number).replace("inf", "Inf").encode()
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return (scientific if len(fixed) > len(scientific) + scipen else fixed).encode()
