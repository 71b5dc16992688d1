"""Outside data and answers for the tests."""

import json
from pathlib import Path

import polars as pl
import pytest

DATA = Path(__file__).parent / "data"
# Data whose licences keep them out of the repository lie beside the checkout.
SHARED = Path(__file__).parents[2] / "shared" / "data"


def shared_path(name):
    if not (SHARED / name).is_file():
        pytest.skip(f"{name} is not distributed with bicens, and ../shared/data is absent")
    return SHARED / name


def shared_csv(name):
    return pl.read_csv(shared_path(name), infer_schema_length=None)


def expected():
    return json.loads(shared_path("expected.json").read_text())
