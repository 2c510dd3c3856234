"""A stored name is a promise: it changes with the format alone, and never with a field's name."""

from dataclasses import dataclass
from typing import NamedTuple

import pytest
import stored_names
from table_makers import long_table
from zoo import COUNTS, fitted

import gputensor as gt
from gputensor.models.storage.schema import Schema


class Point(NamedTuple):
    across: float
    height: float = 0.0


@pytest.mark.parametrize("kind", stored_names.KINDS)
def test_a_file_holds_the_recorded_names(kind):
    assert stored_names.current(kind) == stored_names.recorded()[kind]


def test_a_renamed_and_moved_field_keeps_its_stored_name_and_place():
    schema, point = Schema(Point, "y:height across"), Point(1, 2)
    assert list(schema.encode(point).items()) == [("y", 2), ("across", 1)]
    assert schema.encode_row(point) == [2, 1]
    assert schema.decode({"across": 1, "y": 2, "other": 3}) == schema.decode_row([2, 1]) == point
    assert schema.decode({"across": 1}) == Point(1, 0)
    assert schema.by_stored_name({"height": 2}) == {"y": 2}
    assert schema.by_field({"y": 2}) == {"height": 2}


@pytest.mark.parametrize("names", ["across", "across y", "across height depth", "x:across across"])
def test_a_schema_that_does_not_match_its_fields_cannot_be_made(names):
    with pytest.raises(TypeError, match=r"schema of Point .* fields are \['across', 'height'\]"):
        Schema(Point, names)


def test_a_field_may_be_left_out_by_name():
    @dataclass
    class Run:
        chains: int
        chunk: int

    schema = Schema(Run, "chains", unsaved="chunk")
    assert schema.decode(schema.encode(Run(4, 2)), chunk=3) == Run(4, 3)


@pytest.mark.parametrize("name", ["absent", "quiet", "unavailable"])
def test_a_damaged_name_in_a_tables_header_does_not_become_a_default(name, tmp_path):
    gt.fit(long_table(COUNTS), gt.Empirical()).save(path := tmp_path / "fit")
    whole, key = path.read_bytes(), f'\\"{name}\\":'.encode()
    assert whole.count(key) == 1
    path.write_bytes(whole.replace(key, key.upper()))
    with pytest.raises(gt.InputError, match=f"damaged.*{name.upper()}"):
        gt.load(path)


def test_a_damaged_name_of_a_snapshot_does_not_become_a_default():
    state = fitted("pgds").state_dict()
    state["snapshots.dispersiom"] = state.pop("snapshots.dispersion")
    with pytest.raises(gt.InputError, match=r"damaged.*dispersiom"):
        gt.load(state)
