"""Models of the real-space power spectrum. Knows no survey."""

from bayesrsd.cosmology.spectra import analytic, bands, base, boltzmann, custom

SPECTRA: dict[str, type[base.Spectrum]] = {
    "cdm": analytic.CDM,
    "power_law": analytic.PowerLaw,
    "broken_power_law": analytic.BrokenPowerLaw,
    "table": custom.Tabulated,
    "camb": boltzmann.CAMB,
    "bands": bands.Bands,
}
"""By the ``kind`` that a config gives. Their arguments are its other keys."""
