import io
import pickle
import sys

import numpy as np
import polars as pl
import pytest

from batch_samples import ESTIMATORS, samples
from bicens._results.summary import format_value, summarise


def test_text_aligns_numbers_right_and_labels_left():
    table = pl.DataFrame({"term": ["x", "longer"], "estimate": [0.123456, None]})
    summary = summarise("Fit", {"Rows": 12.0, "Converged": True}, {"Terms": table}, ["A note."])
    assert summary.split("\n\n") == [
        "Fit\n===",
        "Rows       12\nConverged  yes",
        "Terms\nterm    estimate\nx        0.12346\nlonger",
        "A note.",
    ]
    assert repr(summary) == summary


def test_users_text_stays_text_in_html():
    tag = "<script>"
    summary = summarise(tag, {tag: tag}, {tag: pl.DataFrame({tag: [tag]})}, [tag])
    html = pickle.loads(pickle.dumps(summary))._repr_html_()
    assert tag not in html and html.count("&lt;script&gt;") == 7


@pytest.mark.parametrize(
    ("value", "shown"), [(1234567.0, "1234567"), (1e20, "1e+20"), (np.inf, "inf"), (False, "no")]
)
def test_cells(value, shown):
    assert format_value(value) == shown


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_summary_prints_on_an_ascii_terminal(name, monkeypatch):
    summary = ESTIMATORS[name](*samples(name)).summary()
    monkeypatch.setattr(sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii"))
    print(summary, flush=True)
    assert terminal.buffer.getvalue().decode().split() == summary.replace("–", "-").split()
