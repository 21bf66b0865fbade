"""One dimension of a search space, as job files and models write it."""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from gadray.job.values import Count, Number, Positive


class Dimension(BaseModel):
    """Exactly one of choice, uniform, loguniform and int."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)

    choice: list[Any] | None = Field(default=None, min_length=1)
    """One of these values."""
    uniform: tuple[Number, Number] | None = None
    """A number between these two."""
    loguniform: tuple[Positive, Positive] | None = None
    """A number between these two, uniform in its logarithm."""
    int: tuple[Count, Count] | None = None
    """A whole number between these two, both included."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if len(self.model_dump(exclude_none=True)) != 1:
            raise ValueError("give exactly one of choice, uniform, loguniform and int")
        if self.choice is None and self.extremes[0] >= self.extremes[1]:
            raise ValueError("must be [low, high], with low under high. A fixed value goes in params")
        return self

    @property
    def extremes(self) -> list[Any]:
        """All the choices, or both ends of the range: the values on which a model's limits are checked."""
        return list(self.choice or self.uniform or self.loguniform or self.int or ())
