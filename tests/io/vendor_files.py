"""Small files in the layouts that the makers of acquisition systems publish. Samples are int16 (time, channel)."""

import itertools
import json
import struct

import numpy as np


def spikeglx(folder, samples, rate=30_000, name="run_g0_t0.nidq"):
    """The last channel is the digital word. A shape in place of samples makes a sparse file of zeros."""
    size, n_channels = samples if isinstance(samples, tuple) else samples.shape
    n_analog = n_channels - 1
    with open(folder / f"{name}.bin", "wb") as file:
        file.truncate(2 * size * n_channels) if isinstance(samples, tuple) else file.write(samples.tobytes())
    channels = "".join(f"(XA{number};{number}:{number})" for number in range(n_analog))
    settings = {
        "acqMnMaXaDw": f"0,0,{n_analog},1",
        "snsMnMaXaDw": f"0,0,{n_analog},1",
        "fileCreateTime": "2020-01-01T10:00:00",
        "fileName": f"D:/data/{name}.bin",
        "fileSizeBytes": 2 * size * n_channels,
        "firstSample": 12345,
        "nSavedChans": n_channels,
        "niAiRangeMax": 5,
        "niMAGain": 1,
        "niMNGain": 200,
        "niSampRate": rate,
        "niXDChans1": "0:1",
        "snsSaveChanSubset": "all",
        "typeThis": "nidq",
        "~snsChanMap": f"(0,0,1,{n_analog},1){channels}(XD0;{n_analog}:{n_analog})",
    }
    (folder / f"{name}.meta").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
    return folder / f"{name}.bin"


def open_ephys(folder, samples, first=4000, recording=1, pulses=()):
    """Each of the pulses raises line 2 for 10 ms, and comes with a message."""
    place = folder / f"Record Node 101/experiment1/recording{recording}"
    (stream := place / "continuous/Board-100.0").mkdir(parents=True)
    samples.tofile(stream / "continuous.dat")
    np.save(stream / "sample_numbers.npy", first + np.arange(len(samples)))
    np.save(stream / "timestamps.npy", (first + np.arange(len(samples))) / 2000)
    channels = [
        {"channel_name": f"CH{n + 1}", "bit_volts": 0.195, "units": "uV"} for n in range(samples.shape[1])
    ]
    about = {
        "folder_name": "Board-100.0/",
        "sample_rate": 2000.0,
        "num_channels": len(channels),
        "channels": channels,
    }
    structure = {"GUI version": "0.6.4", "continuous": [about], "events": [], "spikes": []}
    if len(pulses):
        edges = np.add.outer(pulses, [0, 0.01]).ravel()
        texts = np.array([f"sync {number}".encode() for number in range(len(pulses))])
        lines = {"timestamps": edges, "states": np.tile([2, -2], len(pulses)).astype(np.int16)}
        for name, arrays in (
            ("Board-100.0/TTL/", lines),
            ("MessageCenter/", {"timestamps": pulses, "text": texts}),
        ):
            (place / "events" / name).mkdir(parents=True)
            for key, values in {
                **arrays,
                "sample_numbers": np.rint(2000 * arrays["timestamps"]).astype(int),
            }.items():
                np.save(place / "events" / name / f"{key}.npy", values)
            structure["events"].append({"folder_name": name, "channel_name": name[:5], "sample_rate": 2000.0})
    (place / "structure.oebin").write_text(json.dumps(structure))
    return folder


def neuralynx(folder, samples):
    """Records of 512 samples at 2 kHz from 10 s, with a pause of 3 s after the second."""
    for number, column in enumerate(samples.T, start=1):
        lines = [
            "######## Neuralynx Data File Header",
            *("-FileType NCS", "-FileVersion 3.4", "-RecordSize 1044", '-ApplicationName Cheetah "6.3.2 "'),
            *("-TimeCreated 2020/01/01 10:00:00", "-TimeClosed 2020/01/01 10:01:00"),
            *("-AcquisitionSystem AcqSystem1 DigitalLynxSX", "-SamplingFrequency 2000", "-ADMaxValue 32767"),
            *("-ADBitVolts 0.000000030517578125", f"-AcqEntName CSC{number}", f"-ADChannel {number}"),
            *("-NumADChannels 1", "-InputRange 1000", "-InputInverted False"),
        ]
        records = [
            struct.pack("<QIII", 10**7 + at * 256_000 + 3 * 10**6 * (at > 1), number, 2000, 512)
            + part.tobytes()
            for at, part in enumerate(column.reshape(-1, 512))
        ]
        (folder / f"CSC{number}.ncs").write_bytes(
            "\r\n".join(lines).encode().ljust(2**14, b"\0") + b"".join(records)
        )
    return folder


def blackrock(folder, samples):
    size, n_channels = samples.shape
    start = (2020, 1, 3, 1, 10, 0, 0, 0)
    header = struct.pack(
        "<8sBBI16s256sII8HI",
        b"NEURALCD",
        2,
        3,
        314 + 66 * n_channels,
        b"2 kS/s",
        b"",
        15,
        30_000,
        *start,
        n_channels,
    )
    for number in range(1, n_channels + 1):
        ranges = (-32764, 32764, -8191, 8191)
        header += struct.pack(
            "<2sH16sBB4h16sIIHIIH", b"CC", number, b"e%d" % number, 1, number, *ranges, b"uV", *[0] * 6
        )
    (folder / "run.ns3").write_bytes(header + struct.pack("<BII", 1, 0, size) + samples.tobytes())
    return folder / "run.ns3"


def intan(folder, samples):
    def text(value):
        return struct.pack("<I", 2 * len(value)) + value.encode("utf-16-le")

    n_channels = samples.shape[1]
    data = struct.pack("<Ihhfh6fhff", 0xC6912702, 2, 0, 2000, 0, *[1] * 6, 0, 1000, 1000) + text("") * 3
    data += struct.pack("<hh", 0, 0) + text("n/a") + struct.pack("<h", 1)
    data += text("Port A") + text("A") + struct.pack("<hhh", 1, n_channels, n_channels)
    for number in range(n_channels):
        data += text(f"A-{number:03}") * 2 + struct.pack("<10hff", number, number, 0, 1, number, *[0] * 7)
    for at, block in enumerate((samples.astype(int) + 32768).astype("<u2").reshape(-1, 128, n_channels)):
        data += (128 * at + np.arange(128, dtype="<i4")).tobytes() + block.T.tobytes()
    (folder / "run.rhd").write_bytes(data)
    return folder / "run.rhd"


def plexon(folder, samples):
    """With spikes at 0.1 and 0.3 s, the strobed word 7 at 0.2 s, and a pause of 2 s after 1024 samples."""
    size, n_channels = samples.shape
    counts = (40_000, 1, 1, n_channels, 4, 1, 2020, 1, 1, 10, 0, 0, 0, 40_000)
    data = struct.pack(
        "<Ii128s14id4B3H", 0x58454C50, 106, b"", *counts, size * 20, 1, 1, 12, 16, 3000, 5000, 1000
    ).ljust(7504, b"\0")
    data += struct.pack("<32s32s5i", b"sig1", b"sig1", 1, 0, 1, 0, 1).ljust(1020, b"\0")
    data += struct.pack("<32si", b"Strobed", 257).ljust(296, b"\0")
    for number in range(n_channels):
        data += struct.pack("<32s5i", b"FP%02d" % number, number, 2000, 2, 1, 1000).ljust(296, b"\0")
    data += struct.pack("<HHI4H", 4, 0, 8000, 257, 7, 0, 0)
    data += b"".join(struct.pack("<HHI4H", 1, 0, tick, 1, 1, 1, 4) + bytes(8) for tick in (4000, 12_000))
    for start, stop in itertools.pairwise([0, 100, 700, 1024, size]):
        tick = 20 * start + 80_000 * (start >= 1024)
        for number, column in enumerate(samples[start:stop].T):
            data += struct.pack("<HHI4H", 5, 0, tick, number, 0, 1, len(column)) + column.tobytes()
    (folder / "run.plx").write_bytes(data)
    return folder / "run.plx"


def xdf(path, *streams):
    """Each stream is its name, rate, format, stamps, rows, and its (time, clock offset) pairs."""

    def chunk(tag, content):
        return b"\4" + struct.pack("<IH", len(content) + 2, tag) + content

    data = b"XDF:" + chunk(1, b"<?xml version='1.0'?><info><version>1.0</version></info>")
    for number, (name, rate, kind, stamps, rows, offsets) in enumerate(streams, start=1):
        own, width = struct.pack("<I", number), len(rows[0])
        channels = "".join(
            f"<channel><label>E{n}</label><unit>microvolts</unit></channel>" for n in range(width)
        )
        fields = {
            "name": name,
            "type": "EEG" if rate else "Markers",
            "channel_count": width,
            "nominal_srate": rate,
        }
        fields |= {"channel_format": kind, "desc": f"<channels>{channels}</channels>"}
        data += chunk(
            2, own + f"<info>{''.join(f'<{k}>{v}</{k}>' for k, v in fields.items())}</info>".encode()
        )
        samples = b"".join(
            struct.pack("<Bd", 8, stamp)
            + (
                bytes([1, len(row[0])]) + row[0].encode()
                if kind == "string"
                else np.asarray(row, "<f4").tobytes()
            )
            for stamp, row in zip(stamps, rows, strict=True)
        )
        data += chunk(3, own + struct.pack("<BI", 4, len(rows)) + samples)
        data += b"".join(chunk(4, own + struct.pack("<dd", *pair)) for pair in offsets)
    path.write_bytes(data)
    return path


def phy(folder):
    np.save(folder / "spike_times.npy", np.array([[300], [600], [1500]], np.uint64))
    np.save(folder / "spike_clusters.npy", np.array([4, 0, 4], np.int32))
    (folder / "params.py").write_text("open('ran', 'w')\ndat_path = 'a.bin'\nsample_rate = 30000.\n")
    (folder / "cluster_group.tsv").write_text("cluster_id\tgroup\n4\tgood\n")
    return folder
