"""Users can name what they get back, and pay only for what they use."""

import inspect
import re
import subprocess
import sys

import bicens as bc
from bicens import _errors


def test_every_class_that_is_returned_raised_or_inherited_is_public():
    public = [getattr(bc, name) for name in bc.__all__]
    classes = list(filter(inspect.isclass, public))
    methods = [getattr(it, name) for it in classes for name in dir(it) if not name.startswith("_")]
    returned = {
        name
        for function in filter(inspect.isfunction, public + methods)
        for name in re.findall(
            r"bicens\.[\w.]*\.(\w+)", str(function.__annotations__.get("return"))
        )
    }
    bases = {base.__name__ for it in classes for base in it.__mro__ if "bicens" in base.__module__}
    raised = {name for name, it in vars(_errors).items() if name.endswith(("Error", "Warning"))}
    assert {"Summary", "SamePopulationTest"} <= returned
    assert (returned | bases | raised) - set(bc.__all__) == {"Stored"}


def test_importing_bicens_and_its_plain_types_loads_no_heavy_library():
    script = (
        "import sys; from bicens import Fit, MissingExtraError, Summary, Time\n"
        "print(sorted({'scipy', 'pandas', 'formulaic', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"
