"""The compiled CPU back end: float32, no gradients."""

from itertools import groupby

import torch
from torch import Tensor

from torchcsc import kernel
from torchcsc.operators.bank import Bank, Codes, Shrinkage, Shrunk
from torchcsc.operators.fourier_bank import FourierBank
from torchcsc.operators.scales import Scales


def fits_tile(scale: Tensor, like: Tensor) -> bool:
    return kernel.fits(scale.shape[2:], scale.shape[1], like.shape[2:])


class TiledBank(Bank):
    """Sends the filters that fit in a tile to the kernel, and wider ones to ``torch.fft``."""

    name = "kernel"
    in_place = True

    def __init__(self, scales: Scales, like: Tensor, measure: bool) -> None:
        self.measure = measure
        self.parts: list[tuple[slice, kernel.TiledFilters | FourierBank]] = []
        first = 0
        for fits, group in groupby(scales, lambda scale: fits_tile(scale, like)):
            run = tuple(scale.detach().contiguous() for scale in group)
            span = slice(first, first + sum(len(scale) for scale in run))
            first = span.stop
            if fits:
                self.parts.append((span, kernel.TiledFilters(run, like.shape[2:])))
            else:
                self.parts.append((span, FourierBank(run, like, in_place=True, measure=measure)))

    def shrink(self, codes: Codes, anchor: Codes, pull: Tensor, shrinkage: Shrinkage) -> Shrunk:
        syntheses, movements = [], []
        for span, part in self.parts:
            maps = codes[0][:, span]
            held = maps if anchor[0] is codes[0] else anchor[0][:, span]
            gain, threshold = shrinkage.gain[:, span], shrinkage.threshold[:, span]
            if isinstance(part, FourierBank):
                constants = shrinkage._replace(gain=gain, threshold=threshold)
                _, _, synthesis, movement = part.shrink((maps,), (held,), pull, constants)
            else:
                synthesis, movement = part.shrink(
                    maps,
                    held,
                    pull.contiguous(),
                    gain.flatten(1).expand(len(pull), -1).contiguous(),
                    threshold.flatten(1).expand(len(pull), -1).contiguous(),
                    shrinkage.relaxation,
                    shrinkage.nonnegative,
                )
            syntheses.append(synthesis)
            if movement is not None:
                movements.append(movement)
        moved = torch.cat(movements, dim=1) if self.measure else None
        return Shrunk(codes, anchor, sum(syntheses[1:], syntheses[0]), moved)
