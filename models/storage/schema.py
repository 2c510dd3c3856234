"""The names under which a record's fields are saved. Unlike field names, they never change."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Generic, TypeVar

from gputensor.kernels.runtime.errors import InputError

Record = TypeVar("Record")
Value = TypeVar("Value")


class Schema(Generic[Record]):
    """Of a named tuple or a dataclass. It refuses to be made unless it covers every field.

    names: the stored names in their order, with spaces between. After a field is renamed, its entry
        becomes "stored_name:field_name", and files do not change.
    unsaved: the fields that are stored in another form, or not at all.
    """

    def __init__(self, kind: type[Record], names: str, *, unsaved: str = "") -> None:
        self.kind = kind
        entries = (entry.partition(":") for entry in names.split())
        self._fields = {stored: field or stored for stored, _, field in entries}
        listed, actual = [*self._fields.values(), *unsaved.split()], _field_names(kind)
        if sorted(listed) != sorted(actual):
            raise TypeError(
                f"the schema of {kind.__name__} lists {listed}, but its fields are {actual}; "
                'for a renamed field, write "stored_name:field_name"'
            )

    def encode(self, record: Record) -> dict[str, Any]:
        return {stored: getattr(record, field) for stored, field in self._fields.items()}

    def decode(self, saved: Mapping[str, Any], **unsaved: Any) -> Record:
        """Other names in `saved` are ignored. A field that it lacks takes its default."""
        return self.kind(**self.by_field(saved), **unsaved)

    def only(self, saved: Mapping[str, Value]) -> Mapping[str, Value]:
        """`saved`, if it holds no other name. A damaged name would give its field the default."""
        if others := sorted(saved.keys() - self._fields.keys()):
            raise InputError(f"{self.kind.__name__} has no stored name {others[0]!r}")
        return saved

    def encode_row(self, record: Record) -> list[Any]:
        """For a record that is stored as a list."""
        return list(self.encode(record).values())

    def decode_row(self, row: Iterable[Any]) -> Record:
        return self.decode(dict(zip(self._fields, row, strict=True)))

    def by_stored_name(self, values: Mapping[str, Value]) -> dict[str, Value]:
        """Some values that are keyed by field, under their stored names."""
        return {stored: values[field] for stored, field in self._fields.items() if field in values}

    def by_field(self, saved: Mapping[str, Value]) -> dict[str, Value]:
        """The reverse of `by_stored_name`."""
        return {field: saved[stored] for stored, field in self._fields.items() if stored in saved}


def _field_names(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields)
