"""Making and reading stores as a user's own tools would."""

from pathlib import Path

import pyarrow.parquet as pq

FROZEN = {n: Path(__file__).parent / f"spark/store-{n}" for n in (1, 2, 3)}  # one of each release
MAIN = ("midis", "recordings", "candidates", "matches", "rejects")


def match(folder, store):
    return "match", "--midi", folder / "midi", "--audio", folder / "audio", "--out", store


def rows(store, table):
    return pq.read_table(store / table).to_pylist()


def contents(store, names=MAIN, without=("batch",)):
    """Each table's rows in a fixed order. `batch` says when a file came, so it differs between histories."""
    kept = {name: [{k: v for k, v in row.items() if k not in without} for row in rows(store, name)] for name in names}
    return {name: sorted(table, key=repr) for name, table in kept.items()}


def flip_a_bit(file, share=0.3):
    """Of the byte that lies so far into the file."""
    data = bytearray(file.read_bytes())
    data[int(share * len(data))] ^= 0x10
    file.write_bytes(data)
    file.with_name(f".{file.name}.crc").unlink(missing_ok=True)  # Hadoop's own, which a copy of a store may lack


def accepted(store):
    names = (
        (row["midi_path"], row["audio_path"], row["semitones"]) for row in rows(store, "matches") if row["accepted"]
    )
    return sorted((midi.rpartition("/")[2], audio.rpartition("/")[2], semitones) for midi, audio, semitones in names)


DEMO_MATCHES = [(f"song-{n}.mid", f"take-{n}.ogg", semitones) for n, semitones in enumerate((0, 2, -3, 0, 5), 1)]
