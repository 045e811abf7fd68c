import io
import json
import zipfile
from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_equal

from testbed.base.errors import StoreError
from testbed.calibration import codec
from testbed.dsp.predistorter import MAX_REACH, Predistorter
from tests.calibration.samples import BOARD, IMPAIRED, calibration, terms

SURVEY = {"links": np.arange(6).reshape(2, 3).T, "floor": 0.5, "none": np.zeros((0, 2), "c8")}
ORIGINAL = calibration(memory=True, equaliser=5, paper=True, survey=SURVEY, **IMPAIRED)
ENCODED = codec.encode(ORIGINAL)


def contents(cal):
    values = {field.name: getattr(cal, field.name) for field in fields(cal)}
    values["neighbours"] = cal.neighbours and vars(cal.neighbours)
    return {**values, "predistorters": [vars(lut) for lut in cal.predistorters]}


def stored(data=ENCODED):
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        return dict(arrays)


def altered(**arrays):
    file = io.BytesIO()
    np.savez(file, **{**stored(), **arrays})
    return file.getvalue()


def test_everything_survives_a_round_trip():
    back = codec.decode(ENCODED, "file")
    assert_equal(contents(back), contents(ORIGINAL))
    assert codec.encode(back) == ENCODED


def test_what_is_read_back_is_immutable():
    back = codec.decode(ENCODED, "file")
    for array in (
        back.reciprocity,
        back.equalisers,
        back.survey["links"],
        back.predistorters[1].tables,
    ):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_the_checksum_follows_the_contents_alone():
    same = codec.checksum(ORIGINAL)
    assert codec.checksum(replace(ORIGINAL, id=7, stale="retuned")) == same
    for change in (
        {"max_amplitude": 0.1},
        {"boards": ()},
        {"reciprocity": ORIGINAL.reciprocity * (1 + 1e-15)},
        {"predistorters": ORIGINAL.predistorters[::-1]},
    ):
        assert codec.checksum(replace(ORIGINAL, **change)) != same


@given(st.integers(0, len(ENCODED) - 1))
def test_a_file_cut_short_is_refused(length):
    with pytest.raises(StoreError, match="000001 is damaged"):
        codec.decode(ENCODED[:length], "000001")


@settings(max_examples=200)
@given(st.integers(-len(ENCODED), -1) | st.integers(-700, 700), st.integers(0, 7))
def test_a_flipped_bit_never_changes_the_calibration(place, bit):
    data = bytearray(ENCODED)
    data[place] ^= 1 << bit
    try:
        back = codec.decode(bytes(data), "file")
    except StoreError:
        return
    assert_equal(contents(back), contents(ORIGINAL))  # the bit was one that ZIP does not use


def test_an_edited_array_is_refused():
    with pytest.raises(StoreError, match="checksum"):
        codec.decode(altered(tables=stored()["tables"] * 2), "file")


def test_a_later_format_asks_for_an_upgrade():
    header = json.dumps({"version": codec.FORMAT_VERSION + 1}).encode()
    with pytest.raises(StoreError, match="upgrade"):
        codec.decode(altered(header=np.frombuffer(header, np.uint8)), "file")


@pytest.mark.parametrize("name", ["header", "tables"])
def test_pickles_are_never_loaded(name, tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "loaded").touch, ()

    with pytest.raises(StoreError, match="damaged"):
        codec.decode(altered(**{name: np.array([Marker()])}), "file")
    assert not (tmp_path / "loaded").exists()


def test_a_file_that_unpacks_too_large_is_refused(monkeypatch):
    file = io.BytesIO(ENCODED)
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("filler", bytes(2**20))
    monkeypatch.setattr(codec, "MAX_BYTES", 2**20)
    with pytest.raises(StoreError, match="too large"):
        codec.decode(file.getvalue(), "file")


@pytest.mark.parametrize(
    "change",
    [
        {"tables": np.ones((1, 1), np.complex64)},
        {"tables": np.full((1, 2), np.nan, np.complex64)},
        {"taps": np.array([[0, MAX_REACH + 1]])},
        {"span": 0.0},
        {"ceiling": 1.5},
    ],
)
def test_unusable_tables_are_refused_even_with_a_good_checksum(change):
    luts = (replace(Predistorter.unit(0.5), **change),) * 4
    with pytest.raises(StoreError, match="damaged: that predistorter cannot be used"):
        codec.decode(codec.encode(calibration(predistorters=luts)), "file")


@pytest.mark.parametrize(
    "change",
    [{name: values} for name, values in IMPAIRED.items()]
    + [{"reciprocal": False}, {"survey": SURVEY}]
    + [{"boards": (replace(BOARD, **new),)} for new in ({"fir": "off"}, {"reachable": False})],
)
def test_each_addition_of_version_2_is_stored_and_checksummed(change):
    cal = calibration(**change)
    assert_equal(contents(codec.decode(codec.encode(cal), "file")), contents(cal))
    assert codec.checksum(cal) != codec.checksum(calibration())


def test_an_image_that_cannot_be_inverted_is_refused():
    with pytest.raises(StoreError, match="do not fit"):
        codec.decode(codec.encode(calibration(tx_image=np.ones(4))), "file")


def version(cal):
    return json.loads(stored(codec.encode(cal))["header"].tobytes())["version"]


@pytest.mark.parametrize(
    "names",
    [["neighbours"], ["partners", "tx_crosstalk"], ["tx_image_filter"], ["rx_image_filter"]],
)
def test_each_addition_of_version_3_is_stored_and_checksummed(names):
    cal, other = (calibration(**{name: terms(seed)[name] for name in names}) for seed in (0, 1))
    assert_equal(contents(codec.decode(codec.encode(cal), "file")), contents(cal))
    assert codec.checksum(cal) != codec.checksum(other)
    assert version(cal) == 3


def test_terms_that_are_zero_need_no_new_version():
    idle = {"partners": np.array([1, 0, 3, 2]), "tx_image_filter": np.zeros((4, 5))}
    assert (version(calibration(**idle)), version(calibration(**idle, **IMPAIRED))) == (1, 2)


def with_neighbours(**changes):
    return {"neighbours": replace(terms()["neighbours"], **changes)}


@pytest.mark.parametrize(
    "change",
    [
        *({"partners": p} for p in ([1, 0], [4, -1, -1, -1], [-2, -1, -1, -1], [0, -1, -1, -1])),
        *({"partners": p} for p in ([1, 2, 0, -1], [1, 0, 0, -1], [[1, 0, 3, 2]])),
        *({"tx_crosstalk": np.full(4, value)} for value in (1, np.nan)),
        *({"tx_image_filter": np.ones(shape)} for shape in ((4, 2), (3, 3), (4,), (4, 65))),
        {"rx_image_filter": np.ones((4, 2))},
        {"rx_image_filter": np.full((4, 3), np.inf)},
        {"occupancy": np.nan},
        *(with_neighbours(antennas=np.full((4, 3), n)) for n in (4, -2, 0)),
        *(with_neighbours(**{name: np.ones(3)}) for name in vars(terms()["neighbours"])),
        with_neighbours(slopes=np.full((4, 3), np.nan)),
        *(with_neighbours(delays=np.full(4, value)) for value in (65, np.nan)),
        with_neighbours(room=np.zeros(4)),
    ],
)
def test_unusable_terms_are_refused_even_with_a_good_checksum(change):
    with pytest.raises(StoreError, match="damaged"):
        codec.decode(codec.encode(calibration(**terms() | change)), "file")


@pytest.mark.parametrize("name", ["partners", "neighbours.antennas", "neighbours.delays"])
def test_terms_that_are_missing_or_of_another_type_are_refused(name):
    arrays = stored(codec.encode(calibration(**terms())))
    retyped = arrays | {name: arrays[name].astype(complex)}
    for damaged in (retyped, {key: arrays[key] for key in arrays.keys() - {name}}):
        file = io.BytesIO()
        np.savez(file, **damaged)
        with pytest.raises(StoreError, match="damaged"):
            codec.decode(file.getvalue(), "file")
