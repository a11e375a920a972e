"""`midimatch train`, for a hasher."""

import hashlib
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from midimatch_spark.cli import options, stages
from midimatch_spark.cli.output import note, plain, print_rows
from midimatch_spark.cli.train_jobs import gather_jobs, gather_strangers
from midimatch_spark.errors import InputError, naming, research_module
from midimatch_spark.hashing.tower_hasher import KIND, RETIRED_KINDS
from midimatch_spark.media.synthesis import check_synthesizer
from midimatch_spark.media.weights import Weights, parse_weights, read_weights_file
from midimatch_spark.model.registry import HasherFile, digest_of, load_hasher
from midimatch_spark.runs.examples import make_examples
from midimatch_spark.training import conversion
from midimatch_spark.training.comparison import bhattacharyya, plot_distances
from midimatch_spark.training.recipes import TowerRecipe
from midimatch_spark.training.songs import held_out_songs
from midimatch_spark.training.workspace import open_workspace


def run(args: Namespace) -> None:
    settings = options.settings_of(args)
    shipped = load_hasher()
    start, digest = _start(args.start or "default")
    if start.about["kind"] in RETIRED_KINDS:
        if not (args.midi or args.pairs or args.store):
            return _convert(args, start, digest)
        with naming(args.start):
            start = conversion.carried_over(start, shipped.weights)
    recipe: Any = TowerRecipe(
        settings, args.seed, None if args.from_scratch else start, args.soundfont, args.analyses_only, args.keep_towers
    )
    if args.preset:
        from midimatch_spark.published.hasher_recipe import PaperRecipe

        recipe = PaperRecipe(settings, args.seed)
    for library in ["librosa"] * bool(args.preset) + ["optuna"] * bool(args.trials):
        research_module(library)
    stages.check_synthesizer(args, settings)
    jobs, steps = gather_jobs(args), args.steps or recipe.steps
    strangers = gather_strangers(args.strangers, jobs)
    content = hashlib.sha256(repr(sorted(jobs)).encode()).hexdigest()
    work = open_workspace(
        args.work,
        [content, args.soundfont, args.seed, args.preset or "textured"],
        [steps, None if args.from_scratch else digest, args.trials, args.analyses_only, args.keep_towers],
    )
    failed = make_examples(options.engine_of(args), jobs, recipe, args.soundfont, shipped, work / "examples")
    for name, reason in list(failed.items())[:10]:
        note(f"Left out {name}: {reason}")

    examples = [recipe.read(file.read_bytes()) for file in sorted((work / "examples").glob("*.npz"))]
    songs = {str(example.song) for example in examples if recipe.is_pair(example)}
    if len(songs) < 2:
        raise InputError(f"only {len(songs)} usable songs. Training needs some to learn from and some to hold out.")
    held = held_out_songs(list(songs)) | held_out_songs(list({str(one.song) for one in examples} - songs))
    training, held_out = ([one for one in examples if (str(one.song) in held) == side] for side in (False, True))
    print(
        f"{len(jobs) - len(failed):,} of {len(jobs):,} inputs kept: {len(training):,} examples of "
        f"{len(songs - held):,} songs to train on, and {len(held_out):,} of {len(songs & held):,} held out."
    )
    chosen = _search(recipe, training, held_out, max(steps // 4, 1), args.trials, work) if args.trials else {}
    weights = recipe.train(training, held_out, steps, work / "checkpoint.pt", **chosen)
    note("Calibrating")
    recipe.finish(weights, training, held_out, strangers)
    weights.save(args.out)

    new, plot = load_hasher(args.out.absolute()), args.out.with_suffix(".distances.png")
    matching, other = recipe.distances(new, held_out)
    plot_distances(matching, other, new.space.bits, plot)
    print(plain(f"Wrote {args.out} and {plot}. Bhattacharyya coefficient {bhattacharyya(matching, other):.3f}."))
    print("On the held-out songs, by hash alone (margin: deviations between the right clip and the others):")
    rows = [{"hasher": name} | recipe.retrieval(file, held_out) for name, file in (("new", new), ("shipped", shipped))]
    print_rows(list(rows[0]), rows)


def _start(name: str) -> tuple[Weights, str]:
    """The weights to start from, and their digest. They may be of a kind that can no longer match."""
    if name not in ("default", "paper") and Path(name).is_file():
        with naming(name):
            data = read_weights_file(name)
            weights = parse_weights(data, "hasher")
        if weights.about.get("kind") in RETIRED_KINDS:
            return weights, digest_of(data)
    file = load_hasher(name)
    if file.kind != KIND:
        raise InputError(f"{name}: the published hasher has another network. Leave out --start.")
    return file.weights, file.digest


def _convert(args: Namespace, old: Weights, digest: str) -> None:
    if args.background or args.strangers or args.trials:
        raise InputError("--background, --strangers and --trials need --pairs, --store or --midi to learn from")
    if args.out.exists() and args.out.samefile(args.start):
        raise InputError(f"{args.out}: --out would replace the file that is converted. Name a new one.")
    check_synthesizer(args.soundfont[0])
    steps = args.steps or conversion.STEPS
    work = open_workspace(args.work, args.soundfont, [steps, digest])
    with naming(args.start):
        weights = conversion.convert(old, load_hasher().weights, args.soundfont, steps, work / "checkpoint.pt")
    weights.about["converted_from"] = digest
    weights.save(args.out)
    print(plain(f"Converted {args.start} to {args.out}. Name the new file with --hasher."))


def _search(
    recipe: Any, training: Sequence[Any], held_out: Sequence[Any], steps: int, trials: int, work: Path
) -> dict[str, Any]:
    """The hyperparameters that best keep matching and other frames apart, in short runs."""
    optuna = research_module("optuna")
    optuna.logging.set_verbosity(optuna.logging.WARNING)

    def overlap(trial: Any) -> float:
        chosen = recipe.suggest(trial)
        weights = recipe.train(training, held_out, steps, work / f"checkpoint-{trial.number}.pt", **chosen)
        value = bhattacharyya(*recipe.distances(HasherFile(weights.to_bytes(), "trial"), held_out))
        note(f"Trial {trial.number + 1} of {trials}: Bhattacharyya coefficient {value:.3f} with {chosen}")
        return value

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=recipe.seed, n_startup_trials=5))
    study.optimize(overlap, n_trials=trials)
    print(f"Best of {trials} trials: {study.best_params}")
    return dict(study.best_params)
