"""A known amplifier on a wired bench, and writers of the files that instruments save."""

import io
import json
import tarfile

import h5py
import numpy as np
from scipy.io import savemat

RATE_HZ, CENTRE_HZ = 4e6, 2.4e9
GAIN_DB, NOISE_DB = 20.0, -50.0


def multicarrier(count, seed=0, width=0.2):
    """One period with a peak of 1."""
    symbols = np.random.default_rng(seed).choice([-3, -1, 1, 3], (count, 2)) @ [1, 1j]
    x = np.fft.ifft(symbols * (np.abs(np.fft.fftfreq(count)) < width / 2))
    return x / np.abs(x).max()


def amplify(x):
    """Saleh's curves, with some memory of the signal and of its envelope. x is one period."""
    level = np.abs(x) ** 2
    bent = x / (1 + 0.25 * level) * np.exp(0.2j * level / (1 + level))
    return 10 * (0.96 * bent + 0.04 * np.roll(x, 1) + 0.03j * x * np.roll(level, 2))


def noisy(y, seed=1, noise_db=NOISE_DB):
    white = np.random.default_rng(seed).normal(size=(len(y), 2)) @ [1, 1j] / np.sqrt(2)
    return y + white * np.sqrt(np.mean(np.abs(y[y != 0]) ** 2)) * 10 ** (noise_db / 20)


def at(period, times):
    """A periodic signal between its samples, from a Taylor series of exact derivatives."""
    whole = np.rint(times).astype(int)
    spectrum, factor, total = np.fft.fft(period), np.ones(len(times)), 0
    for order in range(1, 14):
        total = total + factor * np.fft.ifft(spectrum)[whole % len(period)]
        spectrum = spectrum * 2j * np.pi * np.fft.fftfreq(len(period))
        factor = factor * (times - whole) / order
    return total


def shifted(y, hertz):
    return y * np.exp(2j * np.pi * hertz / RATE_HZ * np.arange(len(y)))


def gain_db(amplifier):
    return 20 * np.log10(abs(amplifier.gain))


def apply_tables(document, x):
    """What predistorter.json says to do with one period x."""

    def limited(z, most):
        return z * np.minimum(1, most / np.maximum(np.abs(z), 1e-30))

    v, u = limited(document["scale"] * x, document["span"]), 0
    for (s, e), table in zip(document["taps"], document["tables"], strict=True):
        steps = np.linspace(0, document["span"] ** 2, len(table))
        u = u + np.roll(v, s) * np.interp(np.abs(np.roll(v, e)) ** 2, steps, np.dot(table, [1, 1j]))
    return limited(u, document["ceiling"])


def iq(z):
    return np.stack([z.real, z.imag], axis=1)


def raw(z, dtype="<f4"):
    return (iq(z) if "f" in dtype else np.rint(iq(z))).astype(dtype).tobytes()


def saved(write, *values, **named):
    write(file := io.BytesIO(), *values, **named)
    return file.getvalue()


def npy(z):
    return saved(np.save, z)


def mat(version="5", **variables):
    return saved(savemat, variables, format=version, do_compression=version == "5")


def mat73(**variables):
    def write(file):
        with h5py.File(file, "w", userblock_size=512) as root:
            for name, value in variables.items():
                cells = np.atleast_2d(value)
                if np.iscomplexobj(cells):
                    cells = np.rec.fromarrays([cells.real, cells.imag], names="real,imag")
                root.create_dataset(name, data=cells, compression="gzip")
                root[name].attrs["MATLAB_class"] = np.bytes_("double")

    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + saved(write)[128:]


def tar(files):
    def write(file):
        with tarfile.open(fileobj=file, mode="w") as archive:
            for name, content in files.items():
                member = tarfile.TarInfo(name)
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))

    return saved(write)


def iq_tar(data, count, form="complex", kind="float32", scale=1, channels=1):
    xml = f"""<?xml version="1.0"?>
<RS_IQ_TAR_FileFormat fileFormatVersion="2">
  <Samples>{count}</Samples><Clock unit="Hz">4e+006</Clock>
  <Format>{form}</Format><DataType>{kind}</DataType>
  <ScalingFactor unit="V">{scale}</ScalingFactor><NumberOfChannels>{channels}</NumberOfChannels>
  <DataFilename>take.{form}.{channels}ch.{kind}</DataFilename>
  <UserData><RohdeSchwarz><SpectrumAnalyzer>
    <CenterFrequency unit="Hz">{CENTRE_HZ}</CenterFrequency>
  </SpectrumAnalyzer></RohdeSchwarz></UserData>
</RS_IQ_TAR_FileFormat>"""
    return tar({f"take.{form}.{channels}ch.{kind}": data, "take.xml": xml.encode()})


def wv(z):
    data = raw(32767 * z, "<i2")
    head = b"{TYPE: SMU-WV,837236424}{CLOCK: 4000000}{DATE:2020-01-01;10:00:00}{EMPTYTAG-4:#}{ }"
    return head + b"{WAVEFORM-%d:#" % (len(data) + 1) + data + b"}"


def text(table, delimiter=",", header="", spelling="{:.8g}"):
    rows = (delimiter.join(map(spelling.format, row)) for row in np.asarray(table).tolist())
    return (header + "\n".join(rows) + "\n").encode()


def matlab_text(table):
    return text(table, spelling="{0.real:.6g}{0.imag:+.6g}i")


def keysight_text(z, delimiter, rate_hz=RATE_HZ):
    settings = {"InputZoom": "TRUE", "InputCenter": CENTRE_HZ, "XStart": 0, "XDelta": 1 / rate_hz}
    header = "".join(f"{name}{delimiter}{value}\n" for name, value in settings.items())
    return text(iq(z), delimiter, f"{header}XDomain{delimiter}2\nY\n")


def rs_text(z, form):
    header = (
        f"DataImportExport_MandatoryData;\nName;bench\nFormat;{form}\nDataType;float32\n"
        f"NumberOfChannels;1\nCh1_ChannelName;PA\nCh1_Samples;{len(z)}\nCh1_Clock[Hz];4.0E+006\n"
        "Ch1_CenterFrequency[Hz];2.4E+009\nDataImportExport_EndHeaderSection;\nPA_I;PA_Q\n"
    )
    table = np.c_[np.abs(z), np.angle(z)] if form == "polar" else iq(z)
    return text(table, ";", header, "{:.7E}").replace(b".", b",").replace(b"\n", b"\r\n")


def sigmf(stem, data, datatype="cf32_le", captures=({},), **fields):
    fields = {"datatype": datatype, "sample_rate": RATE_HZ, "version": "1.2.0"} | fields
    captures = [{"sample_start": 0, "frequency": CENTRE_HZ} | each for each in captures]
    document = {
        "global": {f"core:{name}": value for name, value in fields.items()},
        "captures": [{f"core:{name}": value for name, value in c.items()} for c in captures],
        "annotations": [],
    }
    name = fields.get("dataset", f"{stem}.sigmf-data")
    return {f"{stem}.sigmf-meta": json.dumps(document).encode(), name: data}


def put(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return [folder / name for name in files if not name.endswith((".sigmf-data", ".raw"))]
