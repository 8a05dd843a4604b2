import re
from pathlib import Path

import wienerwalk as ww
from wienerwalk._models.base import Model

PACKAGE = Path(ww.__file__).parent
USERS_OF_MODELS = {"_models", "quantlib.py", "__init__.py", "__main__.py"}


def test_generic_code_names_no_model():
    """It knows a model by its description alone, so that a new one needs no change there."""
    public = {name: getattr(ww, name) for name in ww.__all__}
    models = [k for k, kind in public.items() if isinstance(kind, type) and issubclass(kind, Model)]
    # "Brownian motion" and the like are prose.
    pattern = re.compile(rf"\b({'|'.join(models)})\b(?!\s+(motion|bridge|factor|path))")
    generic = [
        p for p in PACKAGE.rglob("*.py") if p.relative_to(PACKAGE).parts[0] not in USERS_OF_MODELS
    ]
    assert len(generic) > 40
    examples = re.compile(r"^ *Examples:$.*?\"\"\"", re.DOTALL | re.MULTILINE)  # in docstrings
    found = {str(p): pattern.findall(examples.sub("", p.read_text("utf-8"))) for p in generic}
    assert {path: names for path, names in found.items() if names} == {}
