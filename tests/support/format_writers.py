"""One signal in every format: by another library where one writes it, else by the format's spec."""

import struct
from datetime import datetime

import edfio
import mne
import numpy as np
import pybv
import scipy.io
from eeglabio.raw import export_set

from nasion_edge.recordings.options import ReadOptions
from nasion_edge.recordings.reading import open_recording

LABELS = ("Fp1", "FZ", "C3", "T3", "O2")
RATE_HZ = 200
EVENT = (2.0, 1.5, "769")
MICROVOLTS_PER = {"V": 1e6, "mV": 1e3, "uV": 1.0}


def noise(channels=5, seconds=6, rate_hz=RATE_HZ, seed=0):
    return np.random.default_rng(seed).normal(0, 30, (channels, round(seconds * rate_hz)))


def opened(path, **options):
    return open_recording(path, ReadOptions(**options))


def samples_of(recording):
    return np.hstack([block.samples for block in recording.blocks()])


def events_of(recording):
    return [(round(e.onset_s, 3), round(e.duration_s, 3), e.label) for e in recording.events]


def edf(path, samples, labels=LABELS, rate_hz=RATE_HZ, unit="uV", events=(EVENT,)):
    wide = path.suffix.lower() == ".bdf"
    file, signal = (edfio.Bdf, edfio.BdfSignal) if wide else (edfio.Edf, edfio.EdfSignal)
    signals = [
        signal(row / MICROVOLTS_PER[unit], rate_hz, label=label, physical_dimension=unit)
        for label, row in zip(labels, samples, strict=True)
    ]
    file(signals, annotations=[edfio.EdfAnnotation(*event) for event in events]).write(path)
    return path


def brainvision(path, samples, labels=LABELS, rate_hz=RATE_HZ, unit="uV"):
    onset, duration = (round(seconds * rate_hz) for seconds in EVENT[:2])
    pybv.write_brainvision(
        data=samples * 1e-6,
        sfreq=rate_hz,
        ch_names=list(labels),
        fname_base=path.stem,
        folder_out=path.parent,
        events=[{"onset": onset, "duration": duration, "description": "769", "type": "Comment"}],
        unit=unit.replace("u", "µ"),
        resolution=0.1 / MICROVOLTS_PER[unit],
    )
    return path


def raw_array(samples, labels=LABELS, rate_hz=RATE_HZ, kinds="eeg"):
    info = mne.create_info(list(labels), rate_hz, kinds)
    raw = mne.io.RawArray(samples * 1e-6, info, first_samp=1234, verbose="error")
    return raw.set_annotations(mne.Annotations(*EVENT))


def fif(path, samples, labels=LABELS, rate_hz=RATE_HZ):
    raw_array(samples, labels, rate_hz).save(path, verbose="error")
    return path


def eeglab(path, samples, **options):
    annotations = [[EVENT[2]], np.array([EVENT[0]]), np.array([EVENT[1]])]
    export_set(str(path), samples * 1e-6, RATE_HZ, list(LABELS), None, annotations, **options)
    return path


def eeglab_73(path, samples):
    return eeglab(path, samples, fmt="v7.3")


def eeglab_pair(path, samples, events=(("769", 401, 300),), epochs=1):
    samples.T.astype("<f4").tofile(path.with_suffix(".fdt"))
    eeg = {
        "nbchan": len(samples),
        "pnts": samples.shape[1] // epochs,
        "trials": epochs,
        "srate": RATE_HZ,
        "data": path.with_suffix(".fdt").name,
        "chanlocs": np.array([(label,) for label in LABELS], [("labels", "O")]),
        "event": np.array(list(events), [("type", "O"), ("latency", "O"), ("duration", "O")]),
    }
    scipy.io.savemat(path, {"EEG": eeg}, appendmat=False)
    return path


def csv(path, samples, labels=LABELS, rate_hz=RATE_HZ, unit="uV"):
    times = np.arange(samples.shape[1]) / rate_hz
    marks = np.where((times >= EVENT[0]) & (times < EVENT[0] + EVENT[1]), int(EVENT[2]), 0)
    header = ",".join(["time", *(f"{label} ({unit})" for label in labels), "marker"])
    table = np.c_[times, samples.T / MICROVOLTS_PER[unit], marks]
    np.savetxt(path, table, "%.9g", ",", header=header, comments="")
    return path


def gdf(path, samples, version=2, unit="uV"):
    """`samples` may be rows of different lengths, which then have different rates."""
    count, records = len(samples), len(samples[0]) // RATE_HZ
    start = bytearray(f"GDF {'2.10' if version == 2 else '1.25'}".encode().ljust(256, b"\0"))
    struct.pack_into("<q", start, 184, count + 1 if version == 2 else 256 * (count + 1))
    struct.pack_into("<qIII", start, 236, records, 1, 1, count)

    def column(dtype, value):
        return np.broadcast_to(np.array(value, dtype), count).tobytes()

    code, digital = {"uV": 4275, "mV": 4274}[unit], "<f8" if version == 2 else "<i8"
    units = column("S6", "") + column("<u2", code) if version == 2 else column("S8", unit)
    top = 300 / MICROVOLTS_PER[unit]
    fields = [column("S16", LABELS), column("S80", ""), units]
    fields += [column("<f8", -top), column("<f8", top), column(digital, -30000)]
    fields += [column(digital, 30000), column("S80", "")]
    fields += [column("<u4", [len(row) // records for row in samples]), column("<u4", 3)]
    data = np.hstack([np.rint(row * 100).reshape(records, -1) for row in samples]).astype("<i2")
    head = struct.pack("<3sf", b"\1\0\0", RATE_HZ) if version == 2 else b"\xc8\0\0\1\0\0\0"
    events = b"\3" + head + struct.pack("<IHHI", 401, 769, 0, 300)
    path.write_bytes(start + b"".join(fields) + bytes(32 * count) + data.tobytes() + events)
    return path


def nihon_kohden(path, samples):
    device, control, block = b"EEG-1100A V01.00", 0x400, 0x17FE
    head = bytearray(block + 0x27 + 10 * len(samples))
    head[:16] = head[0x81:0x91] = device
    struct.pack_into("<BI", head, 0x91, 1, control)
    struct.pack_into("<BI", head, control + 17, 1, block)
    head[block], head[block + 0x26] = 1, len(samples)
    struct.pack_into("<HI", head, block + 0x1A, RATE_HZ, samples.shape[1] * 10 // RATE_HZ)
    head[block + 0x27 :: 10] = [0, 16, 4, 12, 9]
    digital = np.rint(np.vstack([samples, samples[:1] * 0]) / (3200 / 32768)) + 32768
    path.write_bytes(head + digital.T.astype("<u2").tobytes())
    log = bytearray(device.ljust(0x400, b"\0") + b"\1" + device + b"\0\1\0")
    struct.pack_into("<BI", log, 0x91, 1, 0x400)
    path.with_suffix(".LOG").write_bytes(log + b"769".ljust(20, b"\0") + b"000002".ljust(25, b"0"))
    path.with_suffix(".PNT").write_bytes(device.ljust(64, b"\0") + b"20200131235958")
    path.with_suffix(".21E").write_text("[ELECTRODE]\n0000=Fp1\n")
    return path


def persyst(path, samples, more=""):
    np.rint(samples.T * 10).astype("<i2").tofile(path.with_suffix(".dat"))
    channels = "".join(f"{label}-Ref={number}\n" for number, label in enumerate(LABELS, 1))
    path.write_text(
        f"[FileInfo]\nFile=D:\\EEG\\{path.stem}.dat\nFileType=Interleaved\nSamplingRate={RATE_HZ}\n"
        f"HeaderLength=0\nCalibration=0.1\nWaveformCount={len(LABELS)}\nDataType=0\n"
        f"[ChannelMap]\n{channels}[Patient]\nSex=m\nHand=r\nBirthDate=01/02/80\n"
        f"TestDate=2020.01.31\nTestTime=23:59:58\n{more}[Comments]\n2.0,1.5,0,100,769\n"
    )
    return path


def nicolet(path, samples):
    np.rint(samples.T * 10).astype("<i2").tofile(path)
    path.with_suffix(".head").write_text(
        f"start_ts={datetime(2020, 1, 31)}.000\nnum_samples={samples.shape[1]}\n"
        f"sample_freq={RATE_HZ}\nconversion_factor=0.1\nnum_channels={len(LABELS)}\n"
        f"elec_names=[{','.join(LABELS)}]\nsample_bytes=2\n"
    )
    return path


def xdf_chunk(tag, stream, content):
    return struct.pack("<BIHI", 4, len(content) + 6, tag, stream) + content


def xdf_header(stream, name, kind, channel_format, rate_hz, labels):
    channels = "".join(
        f"<channel><label>{label}</label><unit>microvolts</unit></channel>" for label in labels
    )
    info = (
        f"<info><name>{name}</name><type>{kind}</type><channel_count>{len(labels)}</channel_count>"
        f"<nominal_srate>{rate_hz}</nominal_srate><channel_format>{channel_format}</channel_format>"
        f"<desc><channels>{channels}</channels></desc></info>"
    )
    return xdf_chunk(2, stream, info.encode())


def xdf(path, samples, stamps_s=None, markers=((1002.0, "769"),)):
    """The marker stream's own clock is 50 s behind the recorder's."""
    stamps_s = 1000 + np.arange(samples.shape[1]) / RATE_HZ if stamps_s is None else stamps_s
    rows = np.zeros(len(stamps_s), [("width", "u1"), ("stamp", "<f8"), ("values", "<f4", 5)])
    rows["width"], rows["stamp"], rows["values"] = 8, stamps_s, samples.T
    chunks = [b"XDF:", xdf_header(1, "amplifier", "EEG", "float32", RATE_HZ, LABELS)]
    chunks.append(xdf_header(2, "buttons", "Markers", "string", 0, ["text"]))
    chunks.append(xdf_chunk(4, 2, struct.pack("<dd", 950, 50)))
    for at, text in markers:
        sample = struct.pack("<BBBdBB", 1, 1, 8, at - 50, 1, len(text)) + text.encode()
        chunks.append(xdf_chunk(3, 2, sample))
    for first in range(0, len(rows), 97):
        part = rows[first : first + 97]
        chunks.append(xdf_chunk(3, 1, struct.pack("<BB", 1, len(part)) + part.tobytes()))
    path.write_bytes(b"".join(chunks))
    return path


WRITERS = {
    "night.edf": edf,
    "night.bdf": edf,
    "night.gdf": gdf,
    "night.vhdr": brainvision,
    "night_raw.fif": fif,
    "night_raw.fif.gz": fif,
    "night.set": eeglab,
    "night73.set": eeglab_73,
    "pair.set": eeglab_pair,
    "night.eeg": nihon_kohden,
    "night.lay": persyst,
    "night.data": nicolet,
    "night.xdf": xdf,
    "night.csv": csv,
}
