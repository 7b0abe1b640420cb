"""What a table says of each subject, as coordinates."""

import os
import re
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from ..core import schema
from ..core.text import listing
from ..core.warning import warn
from ..io.contents import table_coords
from ..io.formats import existing_file
from ..io.netcdf.encoding import is_netcdf_name
from ..io.text.tables import read_table

Table: TypeAlias = str | os.PathLike[str] | pd.DataFrame | None


def _spellings(label: object) -> list[str]:
    """Return a label as it is and without a BIDS prefix; then those in reverse, without the zeros that sheets drop."""
    text = str(int(label) if isinstance(label, float) and label.is_integer() else label).strip()
    bare = re.sub(r"^[a-z]+-", "", text)
    return [text, bare, *(re.sub(r"^0+(?=\d+$)", "", form) for form in (bare, text))]


def _rows_of(keys: list[Any], labels: list[str]) -> list[list[int]]:
    """Return the rows that each label has, under the strictest spelling that finds the most."""
    found = []
    # Only one side may lose a prefix, or "pat-01" would take the row of "ctl-01".
    for of_keys, of_labels in ((0, 0), (1, 0), (0, 1), (2, 3), (3, 2), (3, 3)):
        spelt = [_spellings(label)[of_labels] for label in labels]
        rows: dict[str, list[int]] = {}
        for row, key in enumerate(keys):
            rows.setdefault(_spellings(key)[of_keys], []).append(row)
        if len(set(spelt)) == len(spelt):
            found.append([rows.get(label, []) for label in spelt])
    return max(found, key=lambda rows: sum(map(bool, rows)), default=[[] for _ in labels])


def _as_numbers(column: pd.Series) -> pd.Series:
    """Return text as numbers if only rows of no subject, such as one of units, have kept it from being so."""
    numbers = pd.to_numeric(column, errors="coerce")
    return (
        numbers
        if (numbers.notna() == (column.notna() & (column != ""))).all() and numbers.notna().any()
        else column
    )


def columns_of(table: Table, labels: Mapping[str, list[str]]) -> dict[Hashable, xr.Variable]:
    """Return the columns of a table, on the dim whose labels its first column holds."""
    if table is None:
        return {}
    if isinstance(table, pd.DataFrame):
        name, frame = "The table", table.reset_index() if table.index.name is not None else table
    else:
        name, frame = str(table), read_table(existing_file(table))
    if frame.shape[1] < 2:
        raise ValueError(f"{name} needs a first column of labels, and at least one more column.")
    keys, heading = frame.iloc[:, 0].tolist(), str(frame.columns[0]).lower()
    matched = {dim: _rows_of(keys, own) for dim, own in labels.items() if dim != "epoch"}

    def fit(dim: str) -> tuple[bool, int]:
        count = sum(map(bool, matched[dim]))
        return count > 0 and heading.replace("participant", "subject").startswith(dim.lower()), count

    dim = max(matched, key=fit, default=None)
    if dim is None or not any(rows := matched[dim]):
        raise ValueError(
            f"The first column of {name} holds {listing(keys, 3)}, and none of those is a label of the files: "
            f"{'; '.join(f'{dim} has {listing(own, 3)}' for dim, own in labels.items())}. Put the labels first."
        )
    if repeated := [label for label, own in zip(labels[dim], rows, strict=True) if len(own) > 1]:
        raise ValueError(f"{name} has several rows for {listing(repeated)}. Keep one row for each {dim}.")
    if missing := [label for label, own in zip(labels[dim], rows, strict=True) if not own]:
        warn(f"{name} has no row for {listing(missing)}, whose coordinates are empty. Add those rows.")
    chosen = (
        frame.iloc[:, 1:]
        .reset_index(drop=True)
        .reindex([own[0] if own else -1 for own in rows])
        .infer_objects()
    )
    if not isinstance(table, pd.DataFrame):
        chosen = chosen.apply(_as_numbers)
    coords: dict[Hashable, xr.Variable] = {}
    for column, (plain, coord) in zip(chosen.columns, table_coords(chosen, dim).items(), strict=True):
        key = str(column) if is_netcdf_name(column) and column not in coords else plain
        is_taken = (
            key in (*schema.DIMS, *schema.COORDS, *schema.COUNTS, *labels) and key not in schema.EVENT_COORDS
        )
        coords[f"{schema.SET_ASIDE}{key}" if is_taken else key] = coord
    return coords


def with_columns(da: xr.DataArray, columns: Mapping[Hashable, xr.Variable]) -> xr.DataArray:
    """Return ``da`` with the columns of a table. A coordinate of the same name that it had is kept beside them."""
    clashes = {name: f"file_{name}" for name in columns if name in da.coords and name not in da.dims}
    renamed = {
        f"{schema.SET_ASIDE}{name}" if name in da.dims else name: coord for name, coord in columns.items()
    }
    return da.rename(clashes).assign_coords(renamed)
