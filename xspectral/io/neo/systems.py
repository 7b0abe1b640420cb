"""Which acquisition system wrote a file or a folder, which files belong to it, and whether they are whole."""

import glob
import json
import re
from pathlib import Path

import numpy as np

from .. import sniffing
from ..lazy import UnreadableFileError, files_in, truncated

#: Neo's readers by suffix. Those of .pl2 and Maxwell files are left out, as they download code and run it.
_READERS = {
    **dict.fromkeys((".ns1", ".ns2", ".ns3", ".ns4", ".ns5", ".ns6", ".nev"), "Blackrock"),
    **dict.fromkeys((".ncs", ".nse", ".nst", ".ntt"), "Neuralynx"),
    **dict.fromkeys((".tsq", ".tev", ".tbk"), "Tdt"),
    **dict.fromkeys((".rhd", ".rhs"), "Intan"),
    **dict.fromkeys((".axgd", ".axgx"), "Axograph"),
    **{
        ".abf": "Axon",
        ".edr": "WinEdr",
        ".wcp": "WinWcp",
        ".plx": "Plexon",
        ".nex": "NeuroExplorer",
        ".smr": "Spike2",
    },
    **{
        ".rec": "SpikeGadgets",
        ".trc": "Micromed",
        ".xdat": "NeuroNexus",
        ".mpx": "AlphaOmega",
        ".brw": "Biocam",
    },
    **{".meta": "SpikeGLX", ".oebin": "OpenEphysBinary", ".continuous": "OpenEphys"},
}
#: What shows a folder to be a recording.
_FOLDERS = {
    "OpenEphysBinary": ["*/" * depth + "structure.oebin" for depth in range(4)],
    "SpikeGLX": ["*.meta", "*/*.meta"],
    "OpenEphys": ["*.continuous"],
    "Neuralynx": ["*.[nN]cs", "*.ntt", "*.nse"],
    "Tdt": ["*.tsq", "*/*.tsq"],
    "AlphaOmega": ["*.mpx"],
}
_NCS_HEADER, _NCS_RECORD = 2**14, 1044


def reader_of(path: Path) -> tuple[str, Path] | None:
    """Return the name of Neo's reader, and the file or the folder to give it."""
    if path.is_dir():
        found = (
            name for name, patterns in _FOLDERS.items() for pattern in patterns if any(path.glob(pattern))
        )
        return (name, path) if (name := next(found, None)) else None
    suffix = path.suffix.lower()
    if suffix == ".bin" and path.with_suffix(".meta").is_file():
        return "SpikeGLX", path.with_suffix(".meta")
    if (
        path.name == "continuous.dat"
        and len(path.parents) > 2
        and (path.parents[2] / "structure.oebin").is_file()
    ):
        return "OpenEphysBinary", path.parents[2]
    if suffix in (".dat", ".lfp", ".eeg") and (xml := path.with_suffix(".xml")).is_file():
        return ("NeuroScope", path) if b"<acquisitionSystem" in sniffing.head_of(xml, 2**16) else None
    if suffix == ".nev" and sniffing.head_of(path, 8) == b"########":
        return "Neuralynx", path
    if (name := _READERS.get(suffix)) is None:
        return None
    return name, path.parent if name in ("OpenEphysBinary", "OpenEphys", "Tdt", "AlphaOmega") else path


def companions(path: Path) -> list[Path]:
    """Return the files that a recording may be read from."""
    name, source = reader_of(path) or ("", path)
    if source.is_dir():
        return files_in(source)
    endings = {"SpikeGLX": r"bin|meta", "Blackrock": r"nev|ns\d", "NeuroScope": "xml"}.get(name, "$^")
    beside = source.parent.glob(f"{glob.escape(source.stem)}.*")
    others = [*source.parent.glob("*.dat")] if name == "Intan" and source.stem == "info" else []
    return sorted(
        {
            source,
            *others,
            *(file for file in beside if file.stem == source.stem and re.fullmatch(endings, file.suffix[1:])),
        }
    )


def _check_spikeglx(source: Path) -> None:
    for meta in source.rglob("[!.]*.meta") if source.is_dir() else [source]:
        samples, stated = (
            meta.with_suffix(".bin"),
            re.search(rb"fileSizeBytes=(\d+)", sniffing.head_of(meta, 2**16)),
        )
        if not samples.is_file() and not source.is_dir():
            raise UnreadableFileError(
                f"{samples} is missing, and holds the samples of {meta.name}. Keep the two together."
            )
        if stated and samples.is_file() and (size := samples.stat().st_size) < int(stated[1]):
            raise truncated(
                samples, f"it has {size:,} of the {int(stated[1]):,} bytes that {meta.name} gives"
            )


def _check_open_ephys(source: Path) -> None:
    for structure in source.rglob("structure.oebin"):
        for stream in json.loads(structure.read_text("utf-8", "replace")).get("continuous", ()):
            folder = structure.parent / "continuous" / stream["folder_name"]
            times = next(
                filter(Path.is_file, (folder / name for name in ("sample_numbers.npy", "timestamps.npy"))),
                None,
            )
            if times and (samples := folder / "continuous.dat").is_file():
                needed = 2 * stream["num_channels"] * len(np.load(times, mmap_mode="r", allow_pickle=False))
                if (size := samples.stat().st_size) < needed:
                    raise truncated(
                        samples, f"it has {size:,} of the {needed:,} bytes that {times.name} gives"
                    )


def _check_neuralynx(source: Path) -> None:
    for file in source.glob("*.[nN]cs") if source.is_dir() else [source]:
        if (
            file.suffix.lower() == ".ncs"
            and not file.name.startswith(".")
            and file.stat().st_size % _NCS_RECORD != _NCS_HEADER % _NCS_RECORD
        ):
            raise truncated(file, "it ends inside a record")


def check_whole(name: str, source: Path) -> None:
    """Refuse a recording whose files show that its samples are cut short."""
    checks = {
        "SpikeGLX": _check_spikeglx,
        "OpenEphysBinary": _check_open_ephys,
        "Neuralynx": _check_neuralynx,
    }
    if name in checks:
        checks[name](source)
