"""The demonstration: two models of a bundled mock survey whose true parameters are known."""

from collections.abc import Iterator
from pathlib import Path

from bayesrsd.api.compare import compare
from bayesrsd.api.sample import sample
from bayesrsd.config.setup import load_config
from bayesrsd.cosmology.bands import Bands
from bayesrsd.output.folder import require_free

CONFIG = Path(__file__).with_name("mock.toml")
TRUTH = {"beta": 0.594, "delta_01": 0.42}


def run(out: Path, overwrite: bool, pdf: bool = False) -> Iterator[str]:
    """Fit CDM and band powers, save both and their comparison, and yield each table."""
    require_free([out / name for name in ("cdm", "bands", "comparison")], overwrite)
    setup = load_config(CONFIG)
    bands = setup.likelihood.with_spectrum(Bands())
    # The simulation's linear spectrum is the base of the bands to 2%, so each true f is 0.
    flat = {"beta": TRUTH["beta"]} | dict.fromkeys(bands.spectrum.parameters, 0.0)
    runs = {}
    for name, title, likelihood, truth in (
        ("cdm", "CDM with Γ = 0.2", setup.likelihood, TRUTH),
        ("bands", "Six band powers", bands, flat),
    ):
        runs[name] = sample(
            likelihood, truth=truth, out=out / name, overwrite=overwrite, **setup.sampling
        )
        if pdf:
            runs[name].save_pdf(out / name, overwrite=overwrite)
        yield f"{title}\n\n{runs[name]}\n"
    comparison = compare(runs)
    comparison.save(out / "comparison", overwrite=overwrite, pdf=pdf)
    yield f"Evidence\n\n{comparison}"
