"""The λ, α and ρ of a layer, which may be learned and then stay valid under any step."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcsc import checks
from torchcsc.parameters import DictionaryModule, StageParameters, positive


class Hyperparameters(DictionaryModule):
    """Each is ``base · exp(log_gain)``: exact at first, never negative, and zero stays zero."""

    lam_base: Tensor
    alpha_base: Tensor
    rho_base: Tensor
    lam_log_gain: Tensor
    alpha_log_gain: Tensor
    rho_log_gain: Tensor
    learn: tuple[str, ...]
    iterations: int

    @property
    def lam(self) -> Any:
        """A tensor, or ``"auto"``; learning that learns a factor on the automatic λ."""
        return "auto" if self._automatic_lam else self._value("lam")

    @lam.setter
    def lam(self, value: float | Tensor | str) -> None:
        automatic = is_auto(value)
        self._set_weight("lam", 1.0 if automatic else value)
        self._automatic_lam = automatic

    @property
    def alpha(self) -> Tensor:
        return self._value("alpha")

    @alpha.setter
    def alpha(self, value: Tensor | Sequence[float] | float) -> None:
        self._set_weight("alpha", value)

    @property
    def rho(self) -> Tensor | None:
        """None when automatic; learning it then learns a factor on the automatic penalties."""
        return None if self._automatic_rho else self._value("rho")

    @rho.setter
    def rho(self, value: float | Tensor | None) -> None:
        self._set_weight("rho", 1.0 if value is None else value)
        self._automatic_rho = value is None

    @torch.no_grad()
    def stage_parameters(self, noise: float = 0.02, psf: Tensor | None = None) -> StageParameters:
        """Return λα and ρ as ``UnrolledCSC`` does, with a row for each iteration.

        Here they depend on neither argument. Where λ or ρ is automatic, and so depends on the
        signal, the learned factor on it stands in its place. Maps of α are averaged.
        """
        lam, alpha, rho = map(self._value, ("lam", "alpha", "rho"))
        if alpha.ndim > 1:
            maps = alpha.reshape(*[1] * (self.dictionary.ndim - alpha.ndim), *alpha.shape)
            alpha = maps.transpose(0, 1).flatten(1).mean(1)
        shape = self.iterations, len(self.dictionary)
        return StageParameters((lam * alpha).expand(shape), rho.expand(shape), rho.expand(shape[0]))

    def takes_noise(self) -> bool:
        return self._automatic_lam

    def _summary(self) -> str:
        """Describe λ and ρ. An automatic one is shown with the factor that it has learned."""
        fields = []
        for name, automatic in (("lam", self._automatic_lam), ("rho", self._automatic_rho)):
            if not automatic or name in self.learn:
                value = float(self._value(name).detach())
                fields.append(f"{name}={value:.4g}" + " * auto" * automatic)
            elif name == "lam":
                fields.append("lam='auto'")
        return ", ".join(fields)

    def _value(self, name: str) -> Tensor:
        base = getattr(self, f"{name}_base")
        return base * positive(getattr(self, f"{name}_log_gain")).reshape(base.shape)

    def _set_weight(self, name: str, given: Any) -> None:
        if name == "alpha":
            value = self._checked_alpha(given, self.dictionary)
        else:
            value = checks.scalar(name, given, self.dictionary, positive=name == "rho")
        learned = name in self.learn
        if hasattr(self, f"{name}_base"):
            delattr(self, f"{name}_base")
        self._hold(f"{name}_base", value.detach() if learned else value, learn=False)
        gain = getattr(self, f"{name}_log_gain", None)
        zeros = torch.zeros_like(value)
        zeros = torch.atleast_1d(zeros) if learned else zeros  # FSDP refuses scalar parameters.
        if gain is not None and gain.shape in (value.shape, zeros.shape):
            gain.detach().zero_()  # in place, since an optimiser may hold it
        else:
            self._hold(f"{name}_log_gain", zeros, learned)

    def _checked_alpha(self, given: Any, like: Tensor) -> Tensor:
        alpha, count = checks.as_tensor("alpha", given, like), len(self.dictionary)
        checks.nonnegative("alpha", alpha)
        if (alpha.ndim == 1 and len(alpha) not in (1, count)) or alpha.ndim > self.dictionary.ndim:
            raise ValueError(
                f"alpha must have shape ({count},) or broadcast to the codes, "
                f"got {tuple(alpha.shape)}"
            )
        return alpha


def is_auto(lam: Any) -> bool:
    if isinstance(lam, str) and lam != "auto":
        raise ValueError(f"lam must be a number, a tensor or 'auto', got {lam!r}")
    return isinstance(lam, str)
