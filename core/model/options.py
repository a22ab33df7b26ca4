"""The base of everything that takes options from a chain file."""

from pydantic import BaseModel, ConfigDict


class Options(BaseModel):
    """Each annotated attribute is an option, and the docstring under it is its help.

    An option of type `pathlib.Path` names a file that the run reads: it is found beside the chain file,
    checked before the run starts, and recorded in the provenance.
    """

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        validate_default=True,
        use_attribute_docstrings=True,
        defer_build=True,
    )
