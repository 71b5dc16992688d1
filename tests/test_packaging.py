import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def test_the_description_on_a_package_index_links_to_no_file():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert not re.findall(r"\]\((?!https://).*", (ROOT / project["readme"]).read_text())
