"""A new kind of input in one file: WAV recordings, as their spectra.

mtg fit --config table --data examples.sounds.Sounds --data.root calls --data.labels labels.csv
"""

import wave
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from mtg.data import FilePreprocessor, Files


@dataclass(frozen=True)
class Spectra(FilePreprocessor):
    """Reads 16-bit WAV files. `mtg predict` rebuilds it from its fields."""

    suffixes = (".wav",)
    samples: int

    def decode(self, file: IO[bytes]) -> np.ndarray:
        with wave.open(file) as sound:
            if sound.getsampwidth() != 2:
                raise ValueError("it does not hold 16-bit samples")
            frames = np.frombuffer(sound.readframes(self.samples), "<i2").reshape(-1, sound.getnchannels())
        return np.log1p(np.abs(np.fft.rfft(frames.mean(axis=1) / 2**15, self.samples)))


class Sounds(Files):
    """Recordings with a table of labels, or in folders by task and class."""

    def __init__(self, samples: int = 1024, **kwargs: Any) -> None:
        """
        Args:
            samples: How many of each recording's first samples are read. A shorter one is padded.
        """
        super().__init__(**kwargs)
        self.preprocessor = Spectra(samples)
