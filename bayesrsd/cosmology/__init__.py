"""Rest frames, distances, growth and P(k). Knows no survey."""

from bayesrsd.cosmology import bands, boltzmann, custom, spectra

SPECTRA: dict[str, type[spectra.Spectrum]] = {
    "cdm": spectra.CDM,
    "power_law": spectra.PowerLaw,
    "broken_power_law": spectra.BrokenPowerLaw,
    "table": custom.Tabulated,
    "camb": boltzmann.CAMB,
    "bands": bands.Bands,
}
"""By the ``kind`` that a config gives. Their arguments are its other keys."""
