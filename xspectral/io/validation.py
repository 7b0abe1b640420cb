"""Checking the data of a YAML file against a model, with errors that name the place."""

from typing import Any, TypeVar

import pydantic

from ..core.checks import suggestion


class Section(pydantic.BaseModel):
    """A mapping in a YAML file, in which an unknown key is an error."""

    model_config = pydantic.ConfigDict(extra="forbid", coerce_numbers_to_str=True, allow_inf_nan=False)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if data is None:
            return {}
        if not isinstance(data, dict):
            raise ValueError(f"must be 'key: value' lines, not {data!r}.")
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data:
            if key not in known:
                raise ValueError(f"the key {key!r} is not supported. {suggestion(key, known)}")
        # An empty key is an absent one.
        return {key: value for key, value in data.items() if value is not None}


Model = TypeVar("Model", bound=Section)


def validated(model: type[Model], data: Any, place: str) -> Model:
    """Return ``data`` as a model; ``place`` is the file, and the keys that lead to the data."""
    try:
        return model.model_validate(data)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        keys = ".".join(str(key) for key in first["loc"] if "[" not in str(key) and key not in ("str", "int"))
        cause = first["msg"].removeprefix("Value error, ")
        if first["type"] == "missing":
            cause = "this key is needed."
        elif first["type"] != "value_error":
            cause = f"{cause[0].lower()}{cause[1:]}, not {first['input']!r:.60}."
        raise ValueError(f"{place}: {keys + ': ' if keys else ''}{cause}") from None
