"""This module reads the genotypes of a scan from PLINK's binary files, a few variants at a time.

The .fam file lists the people and the .bim file the variants. The .bed file holds the genotypes,
which the package bed-reader decodes.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bicens._durations.reading import Reading
from bicens._errors import DataError, first_line, listing, missing_extra
from bicens._margins.scans.matching import given_ids, match_people, obvious_ids
from bicens._margins.scans.sources import Source, as_positions
from bicens._runtime.parallel import thread_count

# A .bed file that is ordered by variant begins with these bytes.
_SIGNATURE = b"\x6c\x1b\x01"
_GENOTYPES_PER_BYTE = 4
# A line of either text file has this many fields. Those that a scan reads are numbered from 0.
_N_FIELDS = 6
_FAM_FIELDS = {"FID": 0, "IID": 1}
_BIM_FIELDS = {"term": 1, "chromosome": 0, "position": 3, "counted_allele": 4, "other_allele": 5}


class BedSource(Source):
    """A BedSource reads how many copies of each variant's first allele each fitted row has."""

    def __init__(
        self, path: Path, columns: Sequence[Any] | None, ids: Any, reading: Reading
    ) -> None:
        super().__init__(reading)
        try:
            import bed_reader
        except ImportError as error:
            raise missing_extra("Scanning a PLINK file", "bed-reader", "plink") from error
        path = path.expanduser()
        _check_signature(path)
        fam_path = path.with_suffix(".fam")
        people = _read_fields(fam_path, _FAM_FIELDS)
        variants = _read_variants(path.with_suffix(".bim"))
        _check_size(path, people.height, variants.height)
        self._variants = _pick_variants(variants["term"], columns, path)
        self.terms = variants if columns is None else variants[self._variants]
        where = f"the IIDs of {fam_path}"
        if ids is None:
            fitted_ids = obvious_ids(reading, people["IID"], people["FID"], where)
        else:
            fitted_ids = given_ids(ids, reading)
        self._people = match_people(fitted_ids, people["IID"], reading, where)
        # Given the counts, bed-reader leaves the text files alone. It would pad every field to the
        # longest, which takes gigabytes where one allele is a long insertion.
        self._file = bed_reader.open_bed(
            path,
            iid_count=people.height,
            sid_count=variants.height,
            count_A1=True,
            num_threads=thread_count(),
        )

    def read(self, columns: slice) -> NDArray[Any]:
        """Return some variants as int8, negative for a missing genotype or an absent person."""
        index = (self._people.clip(0), self._variants[columns])
        slab: NDArray[np.int8] = self._file.read(index, dtype="int8")
        slab[self._people < 0] = -1
        return slab


def _check_signature(path: Path) -> None:
    """Refuse a file that cannot be opened, or that does not begin as PLINK's .bed does."""
    try:
        with path.open("rb") as file:
            signature = file.read(len(_SIGNATURE))
    except OSError as error:
        raise DataError(f"{path} cannot be opened: {error.strerror}. Check the path.") from error
    if signature != _SIGNATURE:
        raise DataError(
            f"{path} is not a file of genotypes in PLINK's binary format, ordered by variant. "
            "Write one with plink --make-bed."
        )


def _check_size(path: Path, n_people: int, n_variants: int) -> None:
    """Refuse a .bed file whose size is not that of so many people and variants."""
    bytes_per_variant = (n_people + _GENOTYPES_PER_BYTE - 1) // _GENOTYPES_PER_BYTE
    expected = len(_SIGNATURE) + bytes_per_variant * n_variants
    size = path.stat().st_size
    if size != expected:
        raise DataError(
            f"{path} has {size:,} bytes, but the {n_people:,} people of its .fam file and the "
            f"{n_variants:,} variants of its .bim file need {expected:,}. It is cut short, or the "
            "three files do not belong together. Copy or write them again."
        )


def _read_fields(path: Path, fields: dict[str, int]) -> pl.DataFrame:
    """Return the numbered `fields` of a .fam or .bim file as text. Spaces or tabs part them."""
    if not path.is_file():
        raise DataError(
            f"There is no file {path}. A .bed file needs its .fam and .bim files beside it, under "
            "the same name."
        )
    words = pl.col("words").list
    picked = {name: words.get(number, null_on_oob=True) for name, number in fields.items()}
    try:
        # No line holds this separator, so each line is read whole.
        lines = pl.scan_csv(
            path,
            has_header=False,
            separator="\x1f",
            quote_char=None,
            schema={"line": pl.String},
            glob=False,
        )
        table = (
            lines.select(words=pl.col("line").str.extract_all(r"\S+"))
            .filter(words.len() > 0)
            .select(**picked, n_fields=words.len())
            .collect(engine="streaming")
        )
    except (pl.exceptions.PolarsError, OSError) as error:
        raise DataError(f"{path} cannot be read: {first_line(error)}") from error
    # Some programs add further fields, such as phenotypes, but then to every line.
    n_fields = table["n_fields"].to_numpy()
    expected = max(n_fields.min(), _N_FIELDS) if len(n_fields) else _N_FIELDS
    if (n_fields != expected).any():
        row = int((n_fields != expected).argmax())
        raise DataError(
            f"Line {row + 1:,} of {path} has {n_fields[row]} fields, and PLINK writes "
            f"{_N_FIELDS}. Write the files again with plink --make-bed."
        )
    return table.drop("n_fields")


def _read_variants(path: Path) -> pl.DataFrame:
    """Return each variant's id, chromosome, position in base pairs and alleles from a .bim file."""
    variants = _read_fields(path, _BIM_FIELDS)
    # R writes a position such as 100000 as 1e+05, which only a float reads.
    positions = variants["position"].cast(pl.Float64, strict=False).cast(pl.Int64, strict=False)
    if positions.has_nulls():
        row = positions.is_null().arg_true()[0]
        raise DataError(
            f"Line {row + 1:,} of {path} has the position {variants['position'][row]!r}, which is "
            "not a number. A .bim file has no header, and its fourth field is the position."
        )
    return variants.with_columns(positions)


def _pick_variants(names: pl.Series, columns: Sequence[Any] | None, path: Path) -> NDArray[Any]:
    """Return the positions in the file of the variants that `columns` names, in the order asked.

    An id that several variants share picks all of them.
    """
    if columns is None:
        return np.arange(len(names))
    if not all(isinstance(column, str) for column in columns):
        is_expression = any(isinstance(column, pl.Expr) for column in columns)
        positions = None if is_expression else as_positions(columns, len(names))
        if positions is None:
            raise DataError(
                f"For a .bed file, columns is the ids of some of its {len(names):,} variants, or "
                "their positions in the file, from 0."
            )
        return positions
    asked = pl.Series("term", list(columns), pl.String).to_frame()
    numbered = names.to_frame().with_row_index("variant")
    picked = asked.join(numbered, on="term", how="left", maintain_order="left_right")
    unknown = picked.filter(pl.col("variant").is_null())["term"].to_list()
    if unknown:
        raise DataError(
            f"{path.with_suffix('.bim')} has no variant {listing(unknown, 5)}. Its variants are "
            f"named like {listing(names.head(3).to_list())}."
        )
    return picked["variant"].to_numpy()
