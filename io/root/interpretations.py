"""How the bytes of a TTree's branch are read, where uproot's own choice is wrong."""

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np
import uproot

# The sizes of arrays come first, in brackets of their own with no comma.
_RANGE = re.compile(r"\[([^\[\],]+),([^\[\],]+)(?:,\s*(\d+)\s*)?\]")
_ANGLES = {"pi": math.pi, "2pi": math.tau, "2*pi": math.tau, "twopi": math.tau}
_ANGLES |= {"pi/2": math.pi / 2, "pi/4": math.pi / 4}
_VECTORS = {"TVectorT<double>": ">f8", "TVectorT<float>": ">f4"}
# Before its values come a size and version (6), a TObject (10), two limits (8) and a flag (1).
_VECTOR_HEADER_BYTES = 25
# With more bits than this and no range, ROOT does not cut the mantissa to them.
_MOST_MANTISSA_BITS = 14


def interpretation_of(branch: Any) -> Any:
    how = branch.interpretation
    if isinstance(how, uproot.AsObjects) and branch.top_level and branch.typename in _VECTORS:
        return uproot.AsJagged(uproot.AsDtype(_VECTORS[branch.typename]), _VECTOR_HEADER_BYTES)
    if isinstance(how, uproot.AsJagged):
        packed = _packed(branch, how.content)
        return how if packed is None else uproot.AsJagged(packed, how.header_bytes)
    return _packed(branch, how) or how


def layout_of(branch: Any) -> str:
    """What a message calls the layout of a branch."""
    if len(branch.member("fLeaves")) > 1:
        return f"the leaf list {branch.title}"
    return str(
        branch.member("fClassName", none_if_missing=True) if branch.typename == "unknown" else branch.typename
    )


def _packed(branch: Any, how: Any) -> Any:
    """Double32_t or Float16_t with a range. uproot takes the size of an array of them for that range."""
    leaves = branch.member("fLeaves")
    if len(leaves) != 1 or not isinstance(how, uproot.interpretation.numerical.Numerical):
        return None
    kind, title = leaves[0].classname, leaves[0].member("fTitle")
    if kind == "TLeafElement" and branch.streamer is not None:
        kind, title = branch.streamer.typename, branch.streamer.title
    is_half = kind.startswith(("TLeafF16", "Float16_t"))
    if not (is_half or kind.startswith(("TLeafD32", "Double32_t"))) or not (stated := _RANGE.search(title)):
        return None
    low, high, bits = _limit(stated[1]), _limit(stated[2]), int(stated[3] or 32)
    if low >= high:
        if bits > _MOST_MANTISSA_BITS and not is_half:
            return uproot.AsDtype(np.dtype((">f4", how.to_dtype.shape)), how.to_dtype)
        low, high, bits = 0, 0, bits if bits <= _MOST_MANTISSA_BITS else 12
    packing = uproot.AsFloat16 if is_half else uproot.AsDouble32
    return packing(low, high, bits if 2 <= bits <= 32 else 32, how.to_dtype.shape)


def _limit(text: str) -> float:
    """As in ROOT, what is no number counts as 0."""
    text = text.replace(" ", "").lower()
    with suppress(ValueError):
        return float(text)
    return _ANGLES.get(text.lstrip("+-"), 0) * (-1 if text.startswith("-") else 1)
