"""Turn the weights files of earlier releases into today's kind. They keep their towers, and need no data.

A "rotating" file lacks the layers that read an analysis's texture. A "towers" file lacks the tower for analyses, the
detail and the codebook, and its note tower read a piano roll. The judges of both weighed other measures.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from midimatch_spark.errors import UnusableFile
from midimatch_spark.features import score
from midimatch_spark.hashing.grid import BITS, ROLL_FRAMES
from midimatch_spark.hashing.space import HashSpace
from midimatch_spark.media.midi import read_midi, write_notes
from midimatch_spark.media.weights import Weights
from midimatch_spark.rendering.composer import compose
from midimatch_spark.reranking.odds import Odds
from midimatch_spark.searching.tuning import SearchTuning
from midimatch_spark.training.codebook import learn_words
from midimatch_spark.training.examples import rendered_examples
from midimatch_spark.training.finishing import Material, finish
from midimatch_spark.training.loop import counting, tell
from midimatch_spark.training.reference import space_around, with_reference_of
from midimatch_spark.training.rounds import Round, Run, train_round
from midimatch_spark.training.search_tuning import UNTUNED
from midimatch_spark.training.towers import Towers

STEPS = 150
_SONGS = 90
_HELD_OUT = 10
_IMITATED = 0.3  # of the clips that the judge is calibrated on are made into analyses
_TAPS = {"circle.weight": 12, "time.weight": 3}  # these matrices hold their inputs once for each tap


def carried_over(old: Weights, shipped: Weights) -> Weights:
    """Put an earlier file's towers and reference in today's form, as a start for training.

    What it lacks begins as in the `shipped` hasher. Raises `UnusableFile` if its arrays are not those of its kind.
    """
    towers = Towers.of(shipped)
    reference = old.under("reference.")
    arrays = {name: torch.tensor(array, dtype=torch.float32) for name, array in old.under("network.").items()}
    try:
        (_widen if old.about["kind"] == "rotating" else _refold)(arrays, towers)
        if "words" not in reference:
            reference["words"] = learn_words(reference["audio_coarse"].ravel(), np.random.default_rng(0))
        # The tiers' cut-offs are of descriptors, which it has none of.
        space = space_around(reference, SearchTuning.of(HashSpace.of(shipped).tuning)._replace(tiers=UNTUNED.tiers))
    except (KeyError, IndexError, RuntimeError, ValueError):
        raise UnusableFile("its arrays do not fit the network that it names") from None
    weights = towers.weights()
    space.save_in(weights)
    Odds.of(shipped).save_in(weights)
    return weights


def convert(old: Weights, shipped: Weights, soundfonts: Sequence[str], steps: int, checkpoint: Path) -> Weights:
    """Make a finished hasher of an earlier file, by fitting what it lacks to renders of composed songs."""
    start = carried_over(old, shipped)
    towers = Towers.of(start)
    rng = np.random.default_rng(0)
    examples = []
    for number in counting(range(_SONGS), "Composing"):
        midi = read_midi(write_notes(compose(1000 + number, bars=32)[0]))
        examples += rendered_examples(rng.bytes(8).hex(), [midi], soundfonts, rng)  # like names would be one song
    if old.about["kind"] == "towers":
        tell("Training the tower for analyses")
        for name, parameter in towers.named_parameters():
            parameter.requires_grad = name.startswith("analysis.") or ".detail." in name
        train_round(towers, examples[_HELD_OUT:], examples[:_HELD_OUT], Run(steps, 3e-4, checkpoint), Round(1, 1), 0)
    tell("Calibrating")
    weights = with_reference_of(start, towers)
    finish(weights, Material([], examples, {}, soundfonts, _IMITATED), Odds.of(start), rng)
    return weights


def _widen(arrays: dict[str, torch.Tensor], towers: Towers) -> None:
    """Make the towers give exactly what a "rotating" file's did. The new channels are fed, and feed nothing."""
    towers.analysis = Towers(towers.shapes).analysis
    new = towers.state_dict()
    last_block = f"analysis.blocks.{len(towers.analysis.blocks) - 1}.out.bias"  # which it lacked
    new[last_block].zero_()
    for name, values in arrays.items():
        new[name][: len(values)] = 0
        if values.ndim == 1:
            new[name][: len(values)] = values
        else:
            taps = _TAPS.get(name.split(".", 3)[-1], 1)
            by_tap = values.view(len(values), taps, -1)
            new[name].view(len(new[name]), taps, -1)[: len(values), :, : by_tap.shape[2]] = by_tap


def _refold(arrays: dict[str, torch.Tensor], towers: Towers) -> None:
    """Give the towers a "towers" file's weights. That read octaves from C, and these read registers."""
    for layer in ("front.weight", "front.bias", "fold.weight", "fold.bias"):
        arrays[f"audio.spectrum.{layer}"] = arrays.pop(f"audio.{layer}")
    for name in ("audio.head.weight", "audio.head.bias", "midi.head.weight", "midi.head.bias"):
        arrays[name] = torch.cat([arrays[name][:BITS], arrays[name][BITS + 1 :]])  # it trained one spare bit
    # In a usual song the lowest register lies halfway between the roll's two lowest octaves, and so on upward.
    width = len(arrays["midi.fold.weight"])
    by_octave = arrays["midi.fold.weight"].view(width, -1, ROLL_FRAMES, 3)
    by_register = (by_octave[:, : score.REGISTERS] + by_octave[:, 1 : score.REGISTERS + 1]) / 2
    fold = torch.zeros(width, ROLL_FRAMES, score.LAYERS)  # the layers that a piano roll lacks have no effect
    fold[..., : score.TUNE] = torch.cat([by_register, by_octave[:, -1:]], dim=1).transpose(1, 2).flatten(2)
    towers.load_state_dict(towers.state_dict() | arrays | {"midi.fold.weight": fold.flatten(1)})
