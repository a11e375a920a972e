"""What `--help` shows beyond each command's own flags: the commands in groups, and examples of each."""

# A command exists if it is listed here. Its module is `cli/NAME.py`, with `configure(parser)` and `run(args)`.
GROUPS = {
    "Match MIDI files to recordings": ("demo", "match", "find"),
    "Run one stage of match": ("hash-midi", "hash-audio", "search", "rerank"),
    "Check the matches": ("report", "review", "sql", "evaluate"),
    "Make a data set": ("songs", "export", "align", "labels"),
    "Work with recordings alone": ("identify", "duplicates", "transcribe"),
    "Adapt to your own music": ("pair", "train", "tune"),
}

# What follows `midimatch COMMAND`.
EXAMPLES = {
    "demo": ("--out midimatch-demo",),
    "match": ("--midi ~/midi --audio ~/Music --out store",),
    "find": ("song.mid --store store", "take.flac TRAXLZU12903D05F94.h5 --store store --top 3 --format json"),
    "hash-midi": ("~/midi lmd_full.tar.gz --out store",),
    "hash-audio": ("'~/Music/**/*.flac' --out store",),
    "search": ("store --top-k 100",),
    "rerank": ("store --config settings.toml",),
    "report": ("store --out report",),
    "review": ("store ratings.csv", "store known-pairs.csv"),
    "sql": ("store 'select midi_path, audio_path from matches where accepted'", "store 'select * from rejects'"),
    "evaluate": ("store --truth truth.csv", "store --ratings ratings.csv"),
    "songs": ("store",),
    "export": ("store --out dataset --best", "store --out labelled --format musicnet"),
    "align": ("song.mid song.mp3 --out aligned",),
    "labels": ("score.mid performance.flac --out labels.csv --audition",),
    "identify": ("excerpt.wav --store store",),
    "duplicates": ("store --format csv",),
    "transcribe": ("performance.flac --out notes.mid",),
    "pair": ("--midi ~/midi --catalog ~/Music --out pairs.csv",),
    "train": (
        "--pairs pairs.csv --out hasher.safetensors",
        "notes --data labelled --out notes.safetensors",
        "fingerprints --audio ~/Music --out fingerprints.safetensors",
    ),
    "tune": ("--midi ~/midi --trials 100 --out settings.toml",),
}

CLOSING = """\
Start with `midimatch demo`. `midimatch COMMAND --help` gives a command's flags and examples. Set MIDIMATCH_DEBUG=1 to \
see the traceback of an error."""
