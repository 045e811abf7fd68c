"""The SigMF writer, judged by the `sigmf` package."""

import json
import os
import signal
import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pytest
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed.base.errors import StoreError
from testbed.calibration.block import Block
from testbed.store import reception
from testbed.store.reception import ReceptionWriter, pair

RATE, CARRIER, EPOCH = 1e6, 2.41e9, 1_700_000_000
posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX limits and signals")


def counted(index, length, antennas=3):
    """(M, N) samples that tell their own number and antenna."""
    return (index + np.arange(length) + 1j * (1 + np.arange(antennas))[:, None]).astype("c8")


def blocks(gaps, length=100, antennas=3):
    index = 0
    for gap in gaps:
        index += gap
        yield Block(counted(index, length, antennas), index, gap, EPOCH + index / RATE, False)
        index += length


def write(path, given, datatype="cf32_le"):
    writer = ReceptionWriter(path, datatype, RATE, CARRIER, {})
    try:
        for block in given:
            writer.write(block)
    finally:
        writer.close()
    return writer


def opened(path, validate=True):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        recording = sigmf.fromfile(pair(path)[0], skip_checksum=True)
        if validate:
            recording.validate()
    return recording


def assert_every_gap_is_marked(recording):
    """Each sample's own number is the one that the segments give it."""
    samples, captures = recording.read_samples(), recording.get_captures()
    starts = np.array([each["core:sample_start"] for each in captures])
    firsts = np.array([each["core:global_index"] for each in captures])
    n = np.arange(len(samples))
    numbers = n + (firsts - starts)[np.searchsorted(starts, n, "right") - 1]
    assert (samples == counted(0, 1, samples.shape[1]).T + numbers[:, None]).all()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([0, 0, 1, 7000]), max_size=8), st.integers(2, 5))
def test_samples_read_back_and_each_gap_has_a_segment_and_a_box(tmp_path_factory, gaps, antennas):
    path = tmp_path_factory.mktemp("sigmf") / "run.1"
    writer = write(path, blocks([0, *gaps], antennas=antennas))
    recording = opened(path)
    assert recording.read_samples().shape == (100 * (1 + len(gaps)), antennas)
    assert_every_gap_is_marked(recording)
    marked = [(100 * k, gap) for k, gap in enumerate(gaps, 1) if gap]
    captures = recording.get_captures()
    assert [(c["core:sample_start"], c["testbed_rx:gap"]) for c in captures] == [(0, 0), *marked]
    assert [a["core:sample_start"] for a in recording.get_annotations()] == [n for n, _ in marked]
    for each in captures:
        assert each["core:datetime"] == f"2023-11-14T22:13:20.{each['core:global_index']:06}Z"
    assert (writer.gaps, writer.lost_samples) == (len(marked), sum(gaps))
    assert sorted(os.listdir(path.parent)) == ["run.1.sigmf-data", "run.1.sigmf-meta"]


def test_a_boresight_that_ends_starts_a_segment_but_is_no_gap(tmp_path):
    given = [Block(counted(10 * k, 10), 10 * k, 0, EPOCH, k < 2) for k in range(4)]
    assert write(tmp_path / "run", given).gaps == 0
    captures = opened(tmp_path / "run").get_captures()
    assert [(c["core:sample_start"], c["testbed_rx:boresight"]) for c in captures] == [
        (0, True),
        (20, False),
    ]


def test_integers_are_rounded_and_clipping_is_counted(tmp_path):
    x = np.array([[0.3 - 0.1j, -1 + 0j, 1.5 - 2j], [1e-4j, 0.99, 0]], "c8")
    writer = write(tmp_path / "run", [Block(x, 0, 0, EPOCH, True)], "ci16_le")
    x[0, 2] = 32767 / 32768 - 1j
    assert np.abs(opened(tmp_path / "run").read_samples().T - x).max() <= 0.71 / 32768
    assert (writer.clipped, writer.size_bytes) == (2, 24)


def test_the_files_are_whole_before_and_after_every_write(tmp_path, monkeypatch):
    """That is what a kill leaves. The room for segments runs out and grows on the way."""
    monkeypatch.setattr(reception, "_FIRST_ROOM", 4096)
    path, put = tmp_path / "run", reception._Metadata._put
    writer = ReceptionWriter(path, "cf32_le", RATE, CARRIER, {})

    def watched(metadata, position, data):
        assert position // 4096 == (position + len(data) - 1) // 4096
        for step in (lambda: None, lambda: put(metadata, position, data)):
            step()
            if writer.samples:
                assert_every_gap_is_marked(opened(path, validate=False))

    monkeypatch.setattr(reception._Metadata, "_put", watched)
    for block in blocks([0] + [5] * 70):
        writer.write(block)
    assert len(opened(path).get_annotations()) == 70
    writer.close()


@posix
@pytest.mark.parametrize("limit", [100_001, 96_000, 96_010])
def test_a_full_disk_leaves_whole_frames_and_no_empty_segment(tmp_path, limit):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))
    try:
        with pytest.raises(StoreError, match=r"run\.sigmf-data: File too large"):
            write(tmp_path / "run", blocks([0] + [9] * 9, 1000))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    recording = opened(tmp_path / "run")
    assert pair(tmp_path / "run")[1].stat().st_size == limit // 24 * 24
    assert len(recording.get_captures()) == (5 if limit > 96_024 else 4)
    assert len(recording.get_annotations()) == len(recording.get_captures()) - 1
    assert_every_gap_is_marked(recording)


def test_the_metadata_needs_no_room_at_the_end(tmp_path, monkeypatch):
    writer = ReceptionWriter(tmp_path / "run", "cf32_le", RATE, CARRIER, {})
    for block in blocks([0, 3, 4]):
        writer.write(block)

    def refuse(*_):
        raise StoreError("No space left on device")

    monkeypatch.setattr(reception, "write_atomically", refuse)
    writer.close()
    assert len(opened(tmp_path / "run").get_captures()) == 3


@posix
def test_a_kill_in_the_middle_of_a_block_leaves_whole_frames(tmp_path):
    """Linux ends such a write at a page's end, which is within a frame of three antennas."""
    program = """
import signal
from pathlib import Path
import numpy as np
from testbed.calibration.block import Block
from testbed.store.reception import ReceptionWriter

class Dying:
    def __init__(self, file):
        self.file, self.truncate = file, file.truncate
    def write(self, data):
        self.file.write(data[:8192 - self.file.tell()])
        signal.raise_signal(signal.SIGKILL)

writer = ReceptionWriter(Path("run"), "cf32_le", 1e6, 1e9, {})
writer.write(Block(np.ones((3, 300)), 0, 0, 0.0, False))
writer._open = writer._open[0], Dying(writer._open[1])
writer.write(Block(np.ones((3, 300)), 307, 7, 0.0, False))
"""
    killed = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=False)
    assert killed.returncode == -signal.SIGKILL
    recording = opened(tmp_path / "run")
    samples = recording.read_samples()
    assert (samples[:341] == 1).all()
    assert not samples[342:].any()
    assert [each["core:global_index"] for each in recording.get_captures()] == [0, 307]


def test_nothing_is_replaced_before_the_first_sample(tmp_path):
    write(tmp_path / "run", blocks([0, 1]))
    write(tmp_path / "run", [])
    assert len(json.loads(pair(tmp_path / "run")[0].read_text())["captures"]) == 2
    write(tmp_path / "run.sigmf-data", blocks([0]))
    assert opened(tmp_path / "run").sample_count == 100


def test_memory_does_not_grow_with_the_recording(tmp_path):
    tracemalloc.start()
    try:
        writer = write(tmp_path / "run", blocks([0] * 200, 4096))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < writer.size_bytes / 10
