"""Checking a file's keys and values, with errors that name the place."""

from fractions import Fraction
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError, model_validator

from nvpulse.errors import InputError, quote, suggest
from nvpulse.units import parse_quantity, parse_time

_UNPLACED = "value"


class Schema(BaseModel):
    """A table in a user's file. An unknown key is an error with a suggestion."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in table:
                if key not in known:
                    raise ValueError(f"unknown key {quote(key)}. {suggest(str(key), known)}")
        return table


def quantity(unit: str) -> PlainValidator:
    """Annotates a `Fraction` field that a file gives as text with a unit."""

    def parse(value: Any) -> Fraction:
        # In a file a bare number has lost its unit, so it goes through as text and is refused.
        given = value if isinstance(value, Fraction) else str(value)
        if unit == "s":
            return parse_time(given, _UNPLACED)
        return parse_quantity(given, unit, _UNPLACED)

    return PlainValidator(parse)


Time = Annotated[Fraction, quantity("s")]
Frequency = Annotated[Fraction, quantity("Hz")]

Model = TypeVar("Model", bound=BaseModel)


def validate(model: type[Model], table: Any, place: object) -> Model:
    """`table` as a `model`, or an error with one line for each fault."""
    try:
        return model.model_validate(table)
    except ValidationError as error:
        lines = []
        for fault in error.errors()[:10]:
            key = ".".join(map(str, fault["loc"]))
            message = fault["msg"].removeprefix("Value error, ").removeprefix(f"{_UNPLACED}: ")
            lines.append(f"{place}, {key}: {message}" if key else f"{place}: {message}")
        raise InputError("\n".join(lines)) from error
