"""The manual's recipe and scripts under a real SLURM, on EEG during mental arithmetic (Zyma et al. 2019)."""

import os
import re
import shutil
import socket
import subprocess
from pathlib import Path

import pandas as pd
import pytest

import xspectral as xs
from tests.helpers import assert_close, wait_until

MANUAL = Path(__file__).parents[2] / "docs/clusters.md"
SETTINGS = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.sock,cred_expire=10
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=2
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=8
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


def output_of(*command):
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@pytest.fixture
def slurm(tmp_path_factory, monkeypatch, start):
    folder = tmp_path_factory.mktemp("slurm")
    (key := folder / "munge.key").write_bytes(os.urandom(128))
    key.chmod(0o600)
    (folder / "slurm.conf").write_text(
        SETTINGS.format(host=socket.gethostname().split(".")[0], folder=folder)
    )
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    files = (f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed"))
    start("munged", "--foreground", "--force", f"--socket={folder}/munge.sock", *files)
    wait_until((folder / "munge.sock").exists)
    start("slurmctld", "-D")
    start("slurmd", "-D")
    wait_until(lambda: "idle" in subprocess.run(["sinfo"], capture_output=True, text=True).stdout)


@pytest.fixture
def project(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    onsets = "".join(f"{onset}\t2\tepoch\n" for onset in range(0, 60, 2))
    for source in (data / "eegmat").glob("*.edf"):
        subject, task = source.stem[7:9], {"1": "rest", "2": "sums"}[source.stem[-1]]
        (folder := Path(f"ds/sub-{subject}/eeg")).mkdir(parents=True, exist_ok=True)
        shutil.copy(source, folder / f"sub-{subject}_task-{task}_eeg.edf")
        (folder / f"sub-{subject}_task-{task}_events.tsv").write_text(
            f"onset\tduration\ttrial_type\n{onsets}"
        )
    people = pd.read_csv(data / "eegmat/subject-info.csv")
    table = pd.DataFrame({"participant_id": people.Subject.str.replace("Subject", "sub-"), "age": people.Age})
    table.to_csv("ds/participants.tsv", sep="\t", index=False)
    for text, name in re.findall(r"(?s)```(?:sh|text)\n((?:#!\S+\n)?# (\S+)\n.*?)```", MANUAL.read_text()):
        Path(name).write_text(text)


def band_power(path):
    signal = xs.read(path).spec.pick("eeg").drop_sel(channel="EEG A2-A1")
    power = signal.spec.segment(2, overlap=0).isel(epoch=slice(30)).spec.psd()
    return power.spec.bands({"theta": (4, 7.5), "alpha": (8, 12.5)}).spec.decibels()


def test_an_array_with_a_requeued_task_and_a_last_job(project, slurm):
    output_of("xspectral", "run", "study.yaml", "--check")
    output_of("bash", "submit.sh")
    log = Path("slurm-1_1.out")
    wait_until(lambda: log.exists() and "[2/" in log.read_text())
    output_of("scontrol", "requeue", "1_1")
    wait_until(lambda: "interrupted" in log.read_text())
    finished_early = {path: path.stat().st_mtime_ns for path in Path("out").glob("[0-9]*.nc")}
    wait_until(lambda: not output_of("squeue", "--noheader"), 600)

    assert "skipped" in log.read_text()  # The task ran again, and went on where it had stopped.
    assert {path: path.stat().st_mtime_ns for path in finished_early} == finished_early
    logs = "".join(path.read_text() for path in Path().glob("slurm-*.out"))
    done = re.findall(r"\] (\S+): done", logs)
    assert len(done) == len(set(done))
    assert "\n36 skipped\n" in logs  # The last job had only the study to do.
    assert not list(Path("out").rglob(".*"))
    study = xs.batch.map(band_power, "ds/sub-{subject}/eeg/sub-{subject}_task-{task}_eeg.edf")
    expected, effect = (
        study.spec.contrast("task", over="subject", correction="max", seed=0),
        xs.read("out/effect.nc"),
    )
    assert_close(effect.values, expected.values)
    assert_close(effect.difference.values, expected.difference.values)
    assert effect.difference.sel(channel="EEG O1", band="alpha") == pytest.approx(-2.782, abs=1e-3)
    assert Path("out/effect.png").exists()
