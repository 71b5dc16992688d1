"""Runs the tests nearest to what differs from a commit: by default, from main."""

import subprocess
import sys
from pathlib import Path


def git(*arguments: str) -> list[str]:
    return subprocess.check_output(["git", *arguments], text=True).splitlines()


def nearest_tests(path: Path) -> list[Path | str]:
    if path.suffix == ".md" and (path.parts[0] == "docs" or path.stem in ("README", "DESCRIPTION")):
        has_example = "```python" in path.read_text(encoding="utf-8")
        test = "tests/test_docs.py::test_a_page_runs_and_prints_what_it_shows"
        return [f"{test}[{path.as_posix()}]"] if has_example else []
    if path.suffix != ".py":
        return []
    if path.parts[0] == "tests":
        return [path] if path.name.startswith("test_") else []
    if path.parts[0] != "python":
        return []
    # The file's own examples, and the test file of its name or else its folder's tests.
    mirror = Path("tests", path.parts[2].lstrip("_"))
    named = (mirror / f"test_{path.name}", mirror, Path("tests", f"test_{mirror.name}"))
    return [path, *[each for each in named if each.exists()][:1]]


if __name__ == "__main__":
    base = sys.argv[1] if sys.argv[1:] else "main"
    changed = git("diff", "--name-only", "--diff-filter=d", "--merge-base", base)
    changed += git("ls-files", "--others", "--exclude-standard")
    tests = sorted({str(test) for name in changed for test in nearest_tests(Path(name))})
    command = [sys.executable, "-m", "pytest", "-q", "-x", "tests/test_layout.py", *tests]
    print(*command[2:], flush=True)
    sys.exit(subprocess.call(command))
