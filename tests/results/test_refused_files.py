"""`load` refuses a file that `save` did not write, and runs nothing that a file holds."""

import json
import pickle
import struct
import zipfile

import numpy as np
import polars as pl
import pytest

import bicens as bc
from batch_samples import LIMITS, samples
from bicens._formulas.safe_terms import check_safe
from bicens._results import storage
from bicens._results.saved import archive
from bicens._results.saved.writing import EntryWriter


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.bicens"


@pytest.fixture(scope="module")
def curve():
    rows = bc.simulate.survey(30).with_columns(c=pl.int_range(30) % 25)
    return bc.npmle(rows, ("l1", "r1"), ("l2", "r2"), cluster="c")


@pytest.fixture(scope="module")
def regression():
    return bc.tobit(samples("tobit")[0], "age ~ log(cohort) + C(law)", censored=LIMITS)


def craft(path, entries, arrays=b"", number=storage.FORMAT, compression=zipfile.ZIP_STORED):
    text = entries if isinstance(entries, str) else json.dumps(entries)
    with zipfile.ZipFile(path, "w", compression) as zipped:
        zipped.writestr("format.json", json.dumps({"format": number}))
        zipped.writestr("fit.json", text)
        zipped.writestr("arrays.bin", arrays)


def described(fit):
    writer = EntryWriter(rows=True)
    writer.add(fit)
    return writer.entries, b"".join(writer.arrays)


def assert_refused(path, message):
    with pytest.raises(bc.BicensError, match=message):
        bc.load(path)


def test_a_file_of_another_kind_is_refused(path, curve):
    path.write_bytes(pickle.dumps(curve))
    assert_refused(path, r"seems to be a pickle.*pickle\.load")
    for content in (b"", b"left,right\n1,2\n"):
        path.write_bytes(content)
        assert_refused(path, "is not a saved fit")
    with zipfile.ZipFile(path, "w") as zipped:
        zipped.writestr("rows.csv", "a\n1\n")
    assert_refused(path, "is not a saved fit")


def test_a_file_that_is_cut_short_is_refused(path, curve):
    curve.save(path)
    whole = path.read_bytes()
    for length in range(4, len(whole), 97):
        path.write_bytes(whole[:length])
        assert_refused(path, "is damaged")


def test_a_changed_byte_is_refused_or_changes_nothing(path, curve):
    curve.save(path)
    whole = path.read_bytes()
    for position in range(0, len(whole), 13):
        changed = bytearray(whole)
        changed[position] ^= 0x10
        path.write_bytes(changed)
        try:
            copy = bc.load(path)
        except bc.BicensError:
            continue
        assert described(copy) == described(curve)


def test_a_newer_format_is_refused_whatever_it_holds(path):
    craft(path, "another layout", number=storage.FORMAT + 1)
    assert_refused(path, r"by a newer bicens.*Upgrade")
    craft(path, [["record", "a later fit", {}]])
    assert_refused(path, r"only a newer bicens knows.*Upgrade")


@pytest.mark.parametrize("number", [2, "3", None])
def test_a_format_that_was_never_saved_is_refused(path, curve, number):
    craft(path, *described(curve), number=number)
    assert_refused(path, "is damaged")


def declare_size(path, member, size):
    """Change the size that the zip's directory gives for a member."""
    content = bytearray(path.read_bytes())
    name_start = content.rindex(member.encode())
    struct.pack_into("<I", content, name_start - 22, size)
    path.write_bytes(content)


def test_declared_sizes_are_refused_before_reading(path, curve):
    curve.save(path)
    declare_size(path, "fit.json", 2**31)
    assert_refused(path, "too large to open.*limit is 268,435,456")
    curve.save(path)
    declare_size(path, "arrays.bin", 2**31)
    assert_refused(path, "larger than the file")
    craft(path, *described(curve), compression=zipfile.ZIP_DEFLATED)
    assert_refused(path, "arrays are compressed")
    craft(path, *described(curve), compression=zipfile.ZIP_BZIP2)
    assert_refused(path, "compressed by a method")


def doubling(count):
    return [["tuple"], *(["tuple", [k], [k]] for k in range(count))]


def array_entries(kind, *shape):
    return [["bytes", 8], ["tuple", *shape], ["array", [0], kind, [1], "C", True]]


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ("[" * 100_000, "nests deeper than the limit of 128"),
        ('["\\\\", "]]", ' * 200, "nests deeper than the limit of 128"),
        ("{", "is damaged"),
        ([], "is damaged"),
        ([["bytes", 8], ["tuple"]], "holds no fit"),
        ([["tuple"]], "more bytes of arrays"),
        ([["bytes", 10**15]], "fewer bytes of arrays"),
        ([["bytes", -1]], "fewer bytes of arrays"),
        ([["list", [0]]], "does not come before it"),
        ([["list", {"a": 1}]], "neither a value nor a reference"),
        ([["list"], *(["list", [k]] for k in range(100))], "nest deeper than the limit of 64"),
        (doubling(50), "a value has more than the limit"),
        ([*doubling(20), ["dict", [20], 1]], "a key has more than the limit"),
        (array_entries("<f8", 10**6, 10**6), "cannot have the shape"),
        (array_entries("<f8", 0, 10**15), "beyond the limit"),
        (array_entries("|O", 1), "cannot have the type"),
        ([["dtype", "read_csv", "rows.csv"]], "not a type of column"),
        ([["dtype", "Object"]], "not a type of column"),
        ([["pandas time", "read_pickle", "fit.pickle"]], "wrong kinds of arguments"),
        ([["bytes", 8], ["expression", [0], "x"]], "no kind of value"),
        ([["builtins.print", "x"]], "no kind of value"),
        ([["record", "expression", {"content": "", "text": ""}]], "as a class, which it is not"),
        ([["record", "no rows", {"__array_interface__": 1}]], "special name"),
        ([["record", "pieces", {"unknown": 1}]], "is damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_entries_that_save_does_not_write_are_refused(path, entries, message):
    craft(path, entries, bytes(8))
    assert_refused(path, message)


def test_one_array_cannot_be_copied_without_end(path):
    copies = [["array", [0], "|u1", [1], "C", True]] * 20
    craft(path, [["bytes", 10**5], ["tuple", 10**5], *copies], bytes(10**5))
    assert_refused(path, "far more memory than the file holds")


def test_a_sparse_matrix_with_a_column_that_it_lacks_is_refused(path):
    entries, arrays = described((np.ones(1), np.array([7]), np.array([0, 1]), (1, 2)))
    entries[-1][0] = "sparse matrix"
    craft(path, entries, arrays)
    assert_refused(path, "is damaged.*(indices|index values)")


def test_json_may_have_brackets_and_quotes_in_its_text():
    value = ["[" * 500, '\\"' + "{" * 500, "\\"]
    assert archive.parse_json(json.dumps(value).encode()) == value


@pytest.mark.parametrize(
    "expression",
    [
        pl.col("x").map_batches(lambda column: column),
        pl.col("x").name.map(str.upper),
        pl.fold(0, lambda total, column: total + column, ["x", "z"]),
        pl.col("x").is_in([1, 2]),
    ],
    ids=["function", "name", "fold", "bytes of a column"],
)
def test_polars_is_not_given_a_function_or_the_bytes_of_a_column(path, expression, monkeypatch):
    tree = expression.meta.serialize(format="json")
    monkeypatch.setattr(pl.Expr, "deserialize", lambda *_, **__: pytest.fail("It was read."))
    craft(path, [["list"], ["expression tree", tree, [0], "x"]])
    assert_refused(path, "an expression holds")


@pytest.mark.parametrize("row_wise", [True, False])
@pytest.mark.parametrize(
    "code",
    [
        "I(cohort + len(open({marker}, 'w').name))",
        "I(cohort + (np.savetxt({marker}, [1]) is None))",
        "I(cohort + (np.ones_like([1]).tofile({marker}) is None))",
        "center(bs(cohort, knots=cohort.to_csv({marker})))",
        "bs(cohort, knots=cohort.apply('to_csv', path_or_buf={marker}))",
    ],
)
def test_a_term_that_would_write_a_file_is_refused_and_not_run(path, regression, code, row_wise):
    marker = path.with_name("marker")
    entries, arrays = described(regression)
    fields = next(entry[2] for entry in entries if entry[:2] == ["record", "formula factor"])
    fields.update(text=code.format(marker=repr(marker.as_posix())), row_wise=row_wise)
    craft(path, entries, arrays)
    assert_refused(path, "holds code that save.. refuses")
    assert not marker.exists()


@pytest.mark.parametrize("row_wise", [True, False])
@pytest.mark.parametrize(
    "code",
    [
        "x.map(eval)",
        "np.vectorize(exec)(x)",
        "x.map(np.load)",
        "x.map(lambda v: v)",
        "I(x + __import__('math').pi)",
        "I(x + len(().__class__.__name__))",
        "I(x + len('{0.real}'.format(1)))",
        "I(x + len(f'{1}'))",
        "I(x + [k for k in [1]][0])",
        "x.map([np][0])",
        "I(x + contr.mro)",
        "x.dt.__class__",
        "x.str.__init__(1)",
        "np.char.chararray(x)",
        "np.ma.core.functools.reduce([x, x], axis=0)",
        "center(x, _state=1)",
        "C(x, **{'levels': [1]})",
    ],
)
def test_code_beyond_the_closed_lists_is_refused(code, row_wise):
    with pytest.raises(bc.DataError, match="not known to be safe"):
        check_safe(code, row_wise=row_wise)


@pytest.mark.parametrize("code", ["center(x == '\"')", 'center(x == "\'")', "log(`a b`)"])
def test_a_term_of_the_oldest_fits_may_not_hold_quotes_within_its_text(code):
    check_safe(code, row_wise=True)
    with pytest.raises(bc.DataError, match="not known to be safe"):
        check_safe(code, row_wise=False)


def test_a_term_is_not_computed_from_a_record_that_only_resembles_a_factor(path, regression):
    entries, arrays = described(regression)
    next(entry for entry in entries if entry[:2] == ["record", "formula factor"])[1] = "no rows"
    craft(path, entries, arrays)
    with pytest.raises(bc.DataError, match="formula is damaged"):
        bc.load(path).predict(samples("tobit")[0])


def save_with(path, fit, array, substitute):
    """Save a fit with another array in the place of one of its own."""
    writer = EntryWriter(rows=True)
    writer._references[id(array)] = writer.add(substitute)
    writer.add(fit)
    craft(path, writer.entries, b"".join(writer.arrays))


def test_arrays_of_a_curve_that_disagree_are_refused(path, curve):
    fitted = curve._fitted
    sample = fitted.sample
    positions = [sample.rows, fitted.estimate.regions, fitted.units.rows]
    positions.append(fitted.units.design.clusters)
    numbers = [sample.counts, sample.weights, fitted.estimate.masses, fitted.axes[0].values]
    changes = [(array, array[:-1]) for array in positions + numbers]
    changes += [(array, array + 1000) for array in positions]
    changes += [(sample.rows, sample.rows[:, :1]), (sample.rows, sample.rows.astype(float))]
    for array, substitute in changes:
        save_with(path, curve, array, substitute)
        assert_refused(path, "do not agree")


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_arrays_of_a_regression_that_disagree_are_refused(path, baseline):
    eyes = bc.simulate.eyes(60, exact=True)[0]
    fit = bc.icreg(eyes, ("left", "right"), "x + z", baseline=baseline)
    units = fit._fitted.units
    arrays = [units.limits.left, units.regressors[0].covariates, units.design.counts]
    for array in [*arrays, fit._fitted.estimate.parameters]:
        save_with(path, fit, array, array[..., :-1])
        assert_refused(path, "do not agree")
