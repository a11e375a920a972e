"""Models of which notes are sounding: MusicNet's own, on raw windows, and a small network on the CQT."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from midimatch_spark.features import cqt
from midimatch_spark.media.audio import RATE

WINDOW_MODELS = ("spectrogram", "log-spectrogram", "relugram", "mlp", "cnn")
MODELS = ("cqt", *WINDOW_MODELS)
HOP_LENGTH = 256
FRAME_S = HOP_LENGTH / RATE
LOWEST, PITCHES = 24, 84
CONTEXT = 16  # no output of the CQT network depends on frames further away

_HIDDEN, _FIELD, _STRIDE = 500, 2048, 64
_PARTIALS = (-57, -36, 0, 36, 57, 72, 84, 93, 101)  # in thirds of a semitone: 1/3, 1/2, 1, 2, ... 7 times the pitch
_RELATIVES = (-24, -19, -12, -7, -1, 1, 7, 12)  # notes whose harmonics, or vibrato, could pass for this one
_WIDTH, _NARROW = 32, 4


class WindowModel(nn.Module):
    """A linear map, trained on squared error, from features of a window at 44,100 Hz to 128 notes."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name, self.window = name, 16384 if name == "cnn" else _FIELD
        learned = name in ("mlp", "cnn")
        self.filters = nn.Linear(_FIELD, _HIDDEN, bias=False) if learned else None
        pools = (((self.window - _FIELD) // _STRIDE + 1) - 16) // 8 + 1 if name == "cnn" else 1
        self.notes = nn.Linear(_HIDDEN * pools if learned else _FIELD // 2, 128)
        nn.init.zeros_(self.notes.weight)
        nn.init.zeros_(self.notes.bias)

    def forward(self, windows: Tensor) -> Tensor:
        windows = functional.normalize(windows, dim=1, eps=0.05) * (self.window / _FIELD) ** 0.5
        if self.filters is None:
            spectrum = torch.fft.rfft(windows)[:, : _FIELD // 2]
            if self.name == "relugram":
                return self.notes(torch.log1p(spectrum.real.abs() + spectrum.imag.abs()))
            power = spectrum.abs().square()
            return self.notes(torch.log1p(power) if self.name == "log-spectrogram" else power / 100)
        hidden = torch.log1p(self.filters(windows.unfold(1, _FIELD, _STRIDE) * 4).relu()).float()
        if self.name == "cnn":
            hidden = hidden.unfold(1, 16, 8).mean(3) / 8
        return self.notes(hidden.flatten(1))


def fine_levels(samples: np.ndarray) -> np.ndarray:
    """The CQT network's input: three bins for each semitone, the middle one in tune."""
    options = {"hop_length": HOP_LENGTH, "bins": 3 * (PITCHES + 4), "bins_per_semitone": 3}
    tuning = cqt.estimate_tuning(samples)
    return cqt.cqt(samples, lowest=LOWEST - 1 / 3, tuning=tuning, cycles=44, longest_s=0.25, **options)


class _Block(nn.Module):
    def __init__(self, dilation: int) -> None:
        super().__init__()
        self.dilation = dilation
        self.narrow = nn.Linear(_WIDTH, _NARROW)
        self.mix = nn.Linear(3 * _WIDTH + (len(_RELATIVES) + 1) * _NARROW, _WIDTH)
        self.out = nn.Linear(_WIDTH, _WIDTH)

    def forward(self, x: Tensor) -> Tensor:
        step, narrow = self.dilation, self.narrow(x)
        in_time, in_pitch = functional.pad(x, (0, 0, 0, 0, step, step)), functional.pad(narrow, (0, 0, 24, 12))
        others = [in_pitch[:, :, 24 + interval :][:, :, :PITCHES] for interval in _RELATIVES]
        strongest = narrow.amax(2, keepdim=True).expand_as(narrow)
        joined = torch.cat([in_time[:, : x.shape[1]], x, in_time[:, 2 * step :], *others, strongest], dim=-1)
        return x + self.out(self.mix(joined).relu_())


class CqtModel(nn.Module):
    """The same small network at every pitch, on the bins around that pitch's harmonics."""

    name = "cqt"

    def __init__(self) -> None:
        super().__init__()
        self.filters = nn.Linear(len(_PARTIALS) * 5, _WIDTH)
        self.register = nn.Parameter(torch.zeros(PITCHES // 6, _WIDTH))
        self.blocks = nn.Sequential(*(_Block(dilation) for dilation in (1, 3, 6)))
        self.notes = nn.Linear(_WIDTH, 2)
        nn.init.constant_(self.notes.bias, -3)

    def forward(self, levels: Tensor) -> Tensor:
        """From batch by frames by bins to batch by frames by pitches by the logits of sounding and of starting."""
        bins = 3 * torch.arange(PITCHES)[:, None, None] + torch.tensor(_PARTIALS)[:, None] + torch.arange(5) + 59
        patches = (
            (functional.pad(levels, (60, 96)) - 0.7).flatten(0, 1).index_select(1, bins.flatten().to(levels.device))
        )
        x = self.filters(patches.view(*levels.shape[:2], PITCHES, -1))
        return self.notes(self.blocks((x + self.register.repeat_interleave(6, 0).to(x.dtype)).relu())).float()


def new_model(name: str) -> CqtModel | WindowModel:
    return CqtModel() if name == "cqt" else WindowModel(name)
