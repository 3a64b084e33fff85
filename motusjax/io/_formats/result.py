"""The library's own result files, which are described but are no input."""

from pathlib import Path
from typing import Any

from ..._fit.result import Result, record_of, result_facts, warning_facts
from ..._fit.result_file import read_fields
from .._files import Facts, damaged, is_hdf5_with
from .._stack import geometry_facts
from .format import Format


def _is_result(file: Any) -> bool:
    label = file.attrs.get("format")
    return isinstance(label, str | bytes) and label in ("motusjax", b"motusjax")


def _facts(path: Path) -> Facts:
    try:
        result = Result(**read_fields(path, None, approximate=True))
    except (ValueError, TypeError) as error:
        if str(path) in str(error):
            raise
        raise damaged(path, "a motusjax result", error) from error
    where = geometry_facts(result.reference.geometry, len(result.reference.shape))
    return result_facts(result, record_of(result)) | where | warning_facts(result)


RESULT = Format(
    "motusjax result",
    is_hdf5_with(_is_result),
    facts=_facts,
    instead="a saved motusjax result, not {wanted}: open it with motusjax.load.",
)
