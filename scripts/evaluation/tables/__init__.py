"""The tables of results, by their names on the command line."""

from evaluation.tables import (
    blind,
    denoising,
    faults,
    grain,
    mri,
    photo,
    photometry,
    photons,
    sampling,
    sparsity,
    tomography,
    waveforms,
    white_noise,
)

TABLES = {
    "photo": photo.TABLE,
    "faults": faults.TABLE,
    "grain": grain.TABLE,
    "sampling": sampling.TABLE,
    "sparsity": sparsity.TABLE,
    "blind": blind.TABLE,
    "shakes": blind.SHAKES,
    "roll": blind.ROLLED,
    "outcomes": blind.OUTCOMES,
    "white-noise": white_noise.TABLE,
    "denoising": denoising.TABLE,
    "photons": photons.TABLE,
    "photometry": photometry.TABLE,
    "atoms": waveforms.ATOMS,
    "alphacsc": waveforms.BESIDE_ALPHACSC,
    "heartbeats": waveforms.BEATS,
    "mri": mri.TABLE,
    "tomography": tomography.TABLE,
}
