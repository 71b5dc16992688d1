import tracemalloc

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bicens as bc
from bicens._frames.rows import all_rows
from bicens._limited import patterns
from gmm_samples import LIMIT, assert_same


def test_patterns_are_the_distinct_rows_of_any_types():
    rng = np.random.default_rng(0)
    base = pl.DataFrame(
        {
            "small": rng.integers(-128, 128, 300, dtype=np.int8),
            "huge": rng.integers(0, 3, 300, dtype=np.uint64) + np.uint64(2**63 - 1),
            "real": rng.random(300).round(1),
            "text": rng.choice(["a", "b"], 300),
            "flag": rng.random(300) < 0.5,
            **{f"wide{i}": rng.integers(0, 2, 300) * 10**6 for i in range(5)},
        }
    )
    frame = base[rng.integers(0, 300, 6000)]
    found = patterns.find_patterns(all_rows(frame, frame.columns), frame.columns)
    assert_frame_equal(found.rows.frame, frame.unique(maintain_order=True, keep="first"))
    assert_frame_equal(found.rows.frame[found.codes], frame)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("log(age) ~ white + C(state)", {"augment": True, "known_moments": pl.col("age") - 21}),
        (
            "age ~ C(state) + [law ~ C(cohort // 3)]",
            {"cluster": pl.col("cohort") * 99 + pl.col("state")},
        ),
    ],
)
def test_sharing_design_rows_changes_nothing(monkeypatch, model, options):
    pair = bc.simulate.census(15000, 10000, states=8)
    fit = bc.gmm(*pair, model, censored=LIMIT, **options)
    table = fit.compare()
    monkeypatch.setattr(patterns, "_FEWEST_ROWS", np.inf)
    other = bc.gmm(*pair, model, censored=LIMIT, **options)
    assert_same(fit, other)
    assert_frame_equal(table, other.compare())
    assert_frame_equal(fit.first_stage(), other.first_stage())


def test_dummies_never_become_a_dense_matrix():
    pair = bc.simulate.census(40000, 20000, states=300)
    rng = np.random.default_rng(0)
    pair = [
        frame.with_columns(x=rng.random(len(frame)), id=pl.int_range(pl.len())) for frame in pair
    ]
    gmm = bc.gmm
    tracemalloc.start()
    try:
        gmm(*pair, "age ~ x + C(state)", censored=LIMIT, cluster="id")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 60000 * 300 * 8 / 4
