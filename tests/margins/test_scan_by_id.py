"""Scans that match people by id give what the same genotypes give as an ordered matrix."""

import pickle
import sys
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bicens as bc
from bicens._margins.scans import added_columns

TIME = ("left", "right")
EYES = bc.simulate.eyes(150)[0].select(*TIME, "x", "z", id=pl.col("id").rank("dense").cast(int))
# Row i of the genotypes is the person with the id i. The fit has the people from 1 to 150.
RANDOM = np.random.default_rng(0)
GENOTYPES = RANDOM.choice([-1, 0, 1, 2], (401, 9), p=[0.04, 0.46, 0.3, 0.2]).astype(np.int8)
SHUFFLED = RANDOM.permutation(401)
NAMES = [f"rs{number}" for number in range(9)]
FIT = bc.copula(EYES, TIME, formula="x", pair="id", baseline="weibull")


def write_bed(folder, people=SHUFFLED, iids=None, fids=None, genotypes=GENOTYPES):
    """Write the three files by PLINK's specification, without bed-reader.

    Two bits hold a genotype, from the low end of a byte: 00 is two copies of the first allele, 10
    is one, 11 is none and 01 is missing.
    """
    iids = people if iids is None else iids
    fids = iids if fids is None else fids
    n_variants = genotypes.shape[1]
    bits = np.array([0b11, 0b10, 0b00, 0b01], np.uint8)[genotypes[people].T]
    bits = np.pad(bits, [(0, 0), (0, -len(people) % 4)]).reshape(n_variants, -1, 4)
    packed = (bits << np.array([0, 2, 4, 6], np.uint8)).sum(axis=2, dtype=np.uint8)
    path = folder / "study.v1.bed"
    path.write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    fam = [f"{fid} {iid}\t0  0 1 -9\r\n" for fid, iid in zip(fids, iids, strict=True)]
    path.with_suffix(".fam").write_text("".join(fam), newline="")
    bim = [f"X\trs{number}\t0\t{100 + number}\tT\tCA\n" for number in range(n_variants)]
    path.with_suffix(".bim").write_text("".join(bim) + "\n")
    return path


def weibull(table, **options):
    return bc.icreg(table, TIME, "x", baseline="weibull", **options)


def assert_as_matrix(tests, fit=FIT, people=EYES["id"], genotypes=GENOTYPES):
    expected = fit.score_tests(genotypes[people], NAMES)
    assert expected["p_value"].null_count() == 0
    assert_frame_equal(tests.select(expected.columns), expected)


FITS = {
    "pair": lambda: FIT,
    "cluster": lambda: weibull(EYES, cluster=pl.col("id")),
    "patient": lambda: weibull(EYES.rename({"id": "PatientID"})),
    "named": lambda: weibull(EYES.lazy()),
    "floats": lambda: weibull(EYES.with_columns(pl.col("id").cast(float))),
    "text": lambda: weibull(EYES.with_columns(pl.col("id").cast(str).cast(pl.Categorical))),
    "agreeing": lambda: weibull(EYES.with_columns(person_id="id", site_id=pl.lit("north"))),
    "IID": lambda: weibull(EYES.with_columns(IID="id", id=151 - pl.col("id"))),
    "cox": lambda: bc.icreg(EYES, bc.RightCensored("left", pl.col("z") > 0), "x", baseline="cox"),
}


@pytest.mark.parametrize("name", FITS)
def test_a_stored_fit_finds_its_people_in_a_shuffled_file_with_others(name, tmp_path, monkeypatch):
    monkeypatch.setattr(added_columns, "_SLAB_CELLS", 1500)
    fit = pickle.loads(pickle.dumps(FITS[name]()))
    tests = fit.score_tests(str(write_bed(tmp_path)))
    assert_as_matrix(tests, fit)
    assert tests.columns[:5] == ["term", "chromosome", "position", "counted_allele", "other_allele"]
    assert tests.row(2)[:5] == ("rs2", "X", 102, "T", "CA")


def test_the_members_of_a_pair_may_be_two_people(tmp_path):
    twins = EYES.with_columns(person=pl.int_range(300) + 1)
    fit = bc.copula(twins, TIME, formula="x", pair="id", baseline="weibull")
    path = write_bed(tmp_path)
    with pytest.raises(bc.DataError, match=r"Both 'id' and 'person' .* such as '1' and '2'"):
        fit.score_tests(path)
    assert_as_matrix(fit.score_tests(path, id="person"), fit, twins["person"])


@pytest.mark.parametrize("form", [list, np.array, pd.Series, pl.Series])
def test_ids_may_be_given_as_values(form, tmp_path):
    fit = weibull(EYES.drop("id"))
    path = write_bed(tmp_path, iids=[f"P{person}" for person in SHUFFLED])
    ids = [f"P{person}" for person in EYES["id"]]
    assert_as_matrix(fit.score_tests(path, id=form(ids)), fit)
    with pytest.raises(bc.DataError, match="299 values; the fitted table had 300"):
        fit.score_tests(path, id=form(ids[1:]))
    with pytest.raises(bc.DataError, match="kept no column of ids to match"):
        fit.score_tests(path)


def test_absent_people_are_named_and_missing_unless_the_fit_left_them_out(tmp_path):
    path = write_bed(tmp_path, SHUFFLED[~np.isin(SHUFFLED, [7, 31])])
    genotypes = GENOTYPES.copy()
    genotypes[[7, 31]] = -1
    with pytest.warns(bc.DataWarning, match=r"2 of the fit's 150 ids are absent .*: '7', '31'\."):
        assert_as_matrix(FIT.score_tests(path), genotypes=genotypes)
    with pytest.warns(bc.DataWarning, match="Left out 4"):
        fit = weibull(EYES.with_columns(x=pl.when(~pl.col("id").is_in([7, 31])).then("x")))
    assert_as_matrix(fit.score_tests(path), fit)


def test_a_row_without_an_id_is_named_and_missing(tmp_path):
    fit = weibull(EYES.with_columns(id=pl.when(pl.col("id") != 2).then("id")))
    genotypes = GENOTYPES.copy()
    genotypes[2] = -1
    with pytest.warns(bc.DataWarning, match=r"row 2 \(0-based, the first of 2\) has no id"):
        assert_as_matrix(fit.score_tests(write_bed(tmp_path)), fit, genotypes=genotypes)


@pytest.mark.parametrize("ids", [None, "id"])
def test_ids_that_are_spelt_otherwise_are_refused_with_examples(ids, tmp_path):
    path = write_bed(tmp_path, np.arange(401), iids=[f"{person:03}" for person in range(401)])
    with pytest.raises(bc.DataError, match=r"99 of the 150 in 'id' \('1', .* are '000', '001'"):
        FIT.score_tests(path, id=ids)


def test_repeated_iids_are_named(tmp_path):
    with pytest.raises(bc.DataError, match=r"more than once .* ambiguous: '17'"):
        FIT.score_tests(write_bed(tmp_path, np.append(SHUFFLED, 17)))
    with pytest.warns(bc.DataWarning, match=r"more than once .*: '400'. The fit has none"):
        assert_as_matrix(FIT.score_tests(write_bed(tmp_path, np.append(400, SHUFFLED))))


def test_the_numbers_of_sites_or_families_are_not_taken_for_people_in_silence(tmp_path):
    sites = EYES.with_columns(site=pl.col("id") % 50).drop("id")
    fit = weibull(sites, cluster="site")
    with pytest.warns(bc.DataWarning, match=r"column 'site', .* each stand for about 6 rows"):
        fit.score_tests(write_bed(tmp_path))
    path = write_bed(tmp_path, fids=SHUFFLED // 2)
    with pytest.warns(bc.DataWarning, match="also the FIDs of families"):
        FIT.score_tests(path)
    assert_as_matrix(FIT.score_tests(path, id="id"))


def test_a_first_column_of_any_name_is_matched_but_numbers_that_may_be_accidents_warn(tmp_path):
    fit = weibull(EYES.select(pl.format("S{}", "id").alias("barcode"), *TIME, "x"))
    path = write_bed(tmp_path, iids=[f"S{person}" for person in SHUFFLED])
    assert_as_matrix(fit.score_tests(path), fit)
    fit = weibull(EYES.select(pl.col("id").alias("ptnum"), *TIME, "x"))
    with pytest.warns(bc.DataWarning, match="column 'ptnum', .* are plain numbers"):
        assert_as_matrix(fit.score_tests(write_bed(tmp_path)), fit)


@pytest.mark.parametrize("name", ["pair", "pair_id", "familyId", "pid"])
def test_the_numbers_of_pairs_of_twins_are_not_taken_for_people_in_silence(name, tmp_path):
    twins = EYES.rename({"id": name}).with_columns(twin=pl.int_range(300) + 1)
    fit = bc.copula(twins, TIME, formula="x", pair=name, baseline="weibull")
    path = write_bed(tmp_path, np.arange(1, 301))
    with pytest.warns(bc.DataWarning, match=f"column '{name}', .* plain numbers.* Give id= the"):
        fit.score_tests(path)
    assert_as_matrix(fit.score_tests(path, id=twins["twin"]), fit, twins["twin"])


def test_row_numbers_are_doubted_even_if_they_match_every_person(tmp_path):
    path = write_bed(tmp_path, np.arange(300, 0, -1))
    with pytest.warns(bc.DataWarning, match="column 'rownames', .* plain numbers"):
        weibull(EYES.drop("id").with_row_index("rownames", 1)).score_tests(path)
    fit = weibull(EYES.drop("id").with_row_index("id", 1))
    assert_as_matrix(fit.score_tests(path), fit, np.arange(1, 301))


def test_the_advice_lists_every_matching_column_and_picks_none(tmp_path):
    table = EYES.with_columns(person=pl.int_range(300) + 1, site_id=pl.col("id") % 9)
    with pytest.raises(bc.DataError, match=r"match are 'id', 'person',? (and )?'site_id'") as error:
        weibull(table).score_tests(write_bed(tmp_path))
    assert "id='" not in str(error.value)


def test_columns_picks_variants_by_id_or_position(tmp_path):
    path = write_bed(tmp_path)
    whole = FIT.score_tests(path)
    for columns in (["rs7", "rs2"], [7, 2], whole["term"][[7, 2]], np.array(["rs7", "rs2"])):
        assert_frame_equal(FIT.score_tests(path, columns), whole[[7, 2]])
    assert_frame_equal(FIT.score_tests(path, "rs3"), whole[3])
    assert FIT.score_tests(path, []).is_empty()
    with pytest.raises(bc.DataError, match="has no variant 'rs9'"):
        FIT.score_tests(path, ["rs1", "rs9"])
    for columns in ([9], pl.selectors.all()):
        with pytest.raises(bc.DataError, match="ids of some of its 9 variants"):
            FIT.score_tests(path, columns)


@pytest.mark.parametrize(
    ("suffix", "damage", "message"),
    [
        (".bed", lambda content: content[:-1], "It is cut short"),
        (".bed", lambda content: b"chr1\t10\t20\n", "not a file of genotypes"),
        (".bed", None, "cannot be opened"),
        (".fam", None, "There is no file"),
        (".fam", lambda content: b"", "cannot be read|do not belong together"),
        (".fam", lambda content: b"a b\n" + content, "Line 1 of .* has 2 fields"),
        (".bim", lambda content: b"CHR SNP CM BP A1 A2\n" + content, "the position 'BP'"),
    ],
)
def test_damaged_files_are_refused(suffix, damage, message, tmp_path):
    path = write_bed(tmp_path)
    damaged = path.with_suffix(suffix)
    if damage is None:
        damaged.unlink()
    else:
        damaged.write_bytes(damage(damaged.read_bytes()))
    with pytest.raises(bc.DataError, match=message):
        FIT.score_tests(path)


def test_without_bed_reader_the_error_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "bed_reader", None)
    with pytest.raises(ImportError, match=r"pip install bed-reader.*'plink'"):
        FIT.score_tests(write_bed(tmp_path))


def test_the_genotypes_are_never_all_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(added_columns, "_SLAB_CELLS", 30_000)
    path = write_bed(tmp_path, genotypes=np.tile(GENOTYPES, 2000))
    FIT.score_tests(path, [0])
    tracemalloc.start()
    tests = FIT.score_tests(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * EYES.height * tests.height


def genotype_table(id_name):
    doses = np.where(GENOTYPES < 0, np.nan, GENOTYPES)[SHUFFLED]
    return pl.DataFrame(doses, NAMES).with_columns(pl.Series(id_name, SHUFFLED))


def test_a_table_is_matched_by_id_only_when_asked():
    table = genotype_table("id")
    assert_as_matrix(FIT.score_tests(table, id="id"))
    assert_as_matrix(FIT.score_tests(table, pl.selectors.numeric(), id=EYES["id"].to_list()))
    assert_as_matrix(FIT.score_tests(genotype_table("IID").cast({"IID": str}).lazy(), id="id"))
    with pytest.raises(bc.DataError, match="have 401 rows; the fitted table had 300"):
        FIT.score_tests(table)
    genotypes = GENOTYPES.copy()
    genotypes[5] = -1
    with pytest.warns(bc.DataWarning, match="absent from column 'id' of the table to scan: '5'"):
        tests = FIT.score_tests(table.filter(pl.col("id") != 5), id="id")
    assert_as_matrix(tests, genotypes=genotypes)


def test_a_lazy_table_may_change_its_order_between_reads(monkeypatch):
    monkeypatch.setattr(added_columns, "_SLAB_CELLS", 10_000)
    random = np.random.default_rng(1)
    restless = genotype_table("id").lazy()
    restless = restless.map_batches(lambda rows: rows[random.permutation(rows.height)])
    assert_as_matrix(FIT.score_tests(restless, id="id"))


@pytest.mark.parametrize(
    ("data", "ids", "message"),
    [
        (GENOTYPES, "id", "A matrix has no ids"),
        (genotype_table("who"), "id", "named 'id' or 'IID'"),
        (genotype_table("who"), "who", "kept no column of ids named 'who'; it has only 'id'"),
        (genotype_table("id"), pl.col("id"), "not Expr"),
        (genotype_table("id"), True, "not bool"),
    ],
)
def test_an_id_that_cannot_be_matched_is_refused(data, ids, message):
    with pytest.raises(bc.DataError, match=message):
        FIT.score_tests(data, id=ids)


@pytest.mark.parametrize(("name", "is_lazy"), [("id", False), ("id", True), ("ptnum", False)])
def test_the_fit_of_a_group_knows_its_ids(name, is_lazy, tmp_path):
    table = EYES.select(pl.col("id").alias(name), *TIME, "x", half=pl.col("id") % 2)
    fit = weibull(table.lazy() if is_lazy else table, by="half")[1]
    people = table.filter(half=1)[name]
    assert_as_matrix(fit.score_tests(write_bed(tmp_path), id=name), fit, people)
    in_order = pl.DataFrame({name: people, "dose": GENOTYPES[people, 0].clip(0)})
    fit.score_tests(in_order, "dose")
    with pytest.warns(bc.DataWarning, match=f"'{name}' does not hold the same values"):
        fit.score_tests(in_order.reverse(), "dose")


def test_ids_add_little_to_a_stored_fit_and_remarks_are_not_kept():
    bare = len(pickle.dumps(weibull(EYES.drop("id"))))
    assert len(pickle.dumps(weibull(EYES))) < bare + EYES.height + 200
    remarks = EYES.select(pl.format("{}" + " word" * 20, "id").alias("remark"), *TIME, "x")
    assert b"word" not in pickle.dumps(weibull(remarks))
