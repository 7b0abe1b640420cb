import json
from pathlib import Path

import numpy as np
import pytest
import yaml

import xspectral as xs


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Converts an experiment of events, whose trials start at code 1, and returns the lines of its trial file."""
    monkeypatch.chdir(tmp_path)

    def convert(codes, readers=None, functions=None, plotters=(), **trials):
        np.savetxt("codes.csv", codes, delimiter=",")
        own = {"class": "CsvNumericEventReader", "args": {"csv_file": "codes.csv", "result_name": "codes"}}
        readers = dict(readers or {})
        readers["rig"] = own | readers.get("rig", {})
        trials = {"start_buffer": "codes", "start_value": 1} | trials
        Path("lab.yaml").write_text(
            yaml.safe_dump({"readers": readers, "trials": trials, "plotters": list(plotters)})
        )
        convert.report = xs.experiment.convert("lab.yaml", "t.jsonl", enhancers=functions).attrs["report"]
        return [json.loads(line) for line in Path("t.jsonl").read_text().splitlines()]

    return convert
