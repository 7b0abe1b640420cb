"""What a file holds, as a table."""

import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..core.kinds import is_event_list
from ..core.time.axis import stamps_of, time_axis
from ..core.warning import XspectralWarning
from . import formats
from .contents import Request
from .files import checked_rate
from .lazy import MissingRateError


def _summary(da: xr.DataArray) -> dict[str, Any]:
    if is_event_list(da):
        return {
            "size": da.size,
            "start": da.values.min() if da.size else np.nan,
            "units": da.attrs.get("units", ""),
        }
    row: dict[str, Any] = {
        "channels": da.sizes.get("channel", 1),
        "epochs": da.sizes.get("epoch"),
        "size": da.sizes.get("time", da.size),
    }
    row["units"] = ", ".join(
        dict.fromkeys(np.ravel(da.coords.get("channel_units", da.attrs.get("units", ""))))
    )
    try:
        row["start"] = stamps_of(da)[0]
        row["rate"] = time_axis(da).rate
    except (ValueError, TypeError, IndexError):
        pass  # A result, or uneven stamps.
    return row


def streams(path: str | os.PathLike[str], sampling_rate: float | None = None) -> pd.DataFrame:
    """List the signals and event lists in a file, without loading the signals where the format allows that.

    Parameters
    ----------
    path : path-like
        Anything that `read` or `read_events` opens.
    sampling_rate : float, optional
        As in `read`.

    Returns
    -------
    pandas.DataFrame
        A row each, with the ``name`` to give as ``stream=``, the ``kind``, the numbers of ``channels`` and
        ``epochs``, the ``size`` in samples or events, the ``rate`` in Hz, the first time (``start``) and the
        ``units``. ``note`` holds what reading it would warn of, or why it cannot be read without options.
    """
    file = formats.existing(path)
    form, rows = formats.format_of(file), []
    request = Request(checked_rate(sampling_rate), for_listing=True)
    for stream in form.streams(file, request):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", XspectralWarning)
            try:
                row = _summary(stream.open("auto"))
            except MissingRateError as error:
                same = next(
                    item
                    for item in form.streams(file, replace(request, sampling_rate=1))
                    if item.name == stream.name
                )
                row = _summary(same.open("auto")) | {"rate": np.nan, "start": np.nan, "note": str(error)}
            except ValueError as error:
                row = {"note": str(error)}
        notes = [
            row.pop("note", ""),
            *(str(item.message) for item in caught if item.category is XspectralWarning),
        ]
        rows.append(
            {
                "name": stream.name,
                "kind": stream.kind,
                **row,
                "note": " ".join(notes).replace(f"{file}", file.name).strip(),
            }
        )
    columns = ["name", "kind", "channels", "epochs", "size", "rate", "start", "units", "note"]
    table = pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(("channels", "epochs", "size"), "Int64"))
    return table.astype({"rate": float})
