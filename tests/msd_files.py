"""Made-up tracks, and files of them in the layouts of the Million Song Dataset and of Spotify."""

import io
import json
import tarfile

import h5py
import numpy as np

from midimatch_spark.media.analysis import Analysis
from midimatch_spark.media.analysis_files import recording_id

ARRAYS = {
    "segments_start": "starts_s",
    "segments_pitches": "pitches",
    "segments_loudness_max": "loudness_db",
    "beats_start": "beats_s",
}


def track(number, segments=60):
    rng = np.random.default_rng(number)
    pitches, starts_s = rng.random((segments, 12)) ** 4, np.arange(segments) * 0.25
    names = f"TRAAA{number:013}", f"Björk {number}", f"Song {number}"
    loudness_db = rng.uniform(-30, -5, segments)
    return Analysis(starts_s, pitches / pitches.max(axis=1)[:, None], loudness_db, starts_s[::2], segments / 4, *names)


def hdf5(*tracks, arrays=tuple(ARRAYS)):
    songs = np.zeros(len(tracks), [("track_id", "S32"), ("duration", "f8"), *((f"idx_{n}", "i4") for n in ARRAYS)])
    songs["track_id"], songs["duration"] = [one.track_id for one in tracks], [one.duration_s for one in tracks]
    names = [(one.artist.encode(), one.title.encode(), 2 * n) for n, one in enumerate(tracks)]
    with h5py.File(data := io.BytesIO(), "w") as file:
        for name in arrays:
            parts = [getattr(one, ARRAYS[name]) for one in tracks]
            songs[f"idx_{name}"] = np.cumsum([0, *map(len, parts)])[:-1]
            file[f"analysis/{name}"] = np.concatenate(parts)
        file["analysis/songs"] = songs
        file["metadata/songs"] = np.array(names, [("artist_name", "S99"), ("title", "S99"), ("idx_artist_terms", "i4")])
        file["metadata/artist_terms_freq"] = np.arange(2.0 * len(tracks))
    return data.getvalue()


def spotify(one, wrapped=False):
    segments = [
        {"start": start_s, "duration": 0.25, "loudness_max": loudness_db, "pitches": pitches.tolist()}
        for start_s, pitches, loudness_db in zip(one.starts_s, one.pitches, one.loudness_db, strict=True)
    ]
    fields = {"beats": [{"start": beat_s} for beat_s in one.beats_s], "segments": segments}
    return json.dumps({"analysis": fields} if wrapped else fields).encode()


def ids_seen(hasher, source, rows):
    """Work for `map_recordings`. It is here because executors cannot import a test's own module."""
    return [row | {"seen": recording_id(source)} for row in rows]


def joined(*shares):
    """Work for `Engine.map`."""
    yield {"seen": "|".join("".join(row["block"].decode() for row in share) for share in shares)}


def tile(lefts, rights):
    """Work for `Engine.cross`."""
    return ({"seen": (left + right).decode()} for left in lefts for right in rights)


def tarred(members):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w:gz", compresslevel=1) as tar:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            tar.addfile(info, io.BytesIO(content))
    return data.getvalue()
