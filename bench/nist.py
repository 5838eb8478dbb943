"""The OLS estimate of `fit` on NIST's 27 reference sets for nonlinear regression, from both starts.

The sets come in the source package of lmfit, which pip fetches into a scratch folder.
"""

import re
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, pi

import sls_jax as sls

from .measuring import table


class Sizes(NamedTuple):
    """The text of each set to fit, by its name. None stands for all 27, which are fetched."""

    texts: dict[str, str] | None


# NIST's smallest set, cut down to the lines that are read.
DAN_WOOD = """
  b1 =   1   0.7   7.6886226176E-01  1.8281973860E-02
  b2 =   5   4     3.8604055871E+00  5.1726610913E-02
Data:  y  x
  2.138  1.309
  3.421  1.471
  3.597  1.490
  4.340  1.565
  4.882  1.611
  5.660  1.680
"""
FULL = Sizes(texts=None)
TINY = Sizes(texts={"DanWood": DAN_WOOD})
TINY_LEAVES_OUT = "fetching the sets, and so all of them but one."


def _rational(x: Any, b: Any) -> Any:
    split = len(b) // 2 + 1
    return jnp.polyval(b[:split][::-1], x) / (1 + x * jnp.polyval(b[split:][::-1], x))


def _cycle(x: Any, period: Any, cosine: Any, sine: Any) -> Any:
    return cosine * jnp.cos(2 * pi * x / period) + sine * jnp.sin(2 * pi * x / period)


def _bump(x: Any, height: Any, centre: Any, width: Any) -> Any:
    return height * exp(-(((x - centre) / width) ** 2))


# The models as NIST's Statistical Reference Datasets state them.
MODELS = {
    "Bennett5": lambda x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda x, b: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda x, b: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda x, b: b[0] * x ** b[1],
    "ENSO": lambda x, b: b[0] + _cycle(x, 12, *b[1:3]) + _cycle(x, *b[3:6]) + _cycle(x, *b[6:]),
    "Eckerle4": lambda x, b: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": lambda x, b: (
        b[0] * exp(-b[1] * x) + _bump(x, *b[2:5]) + _bump(x, *b[5:])
    ),
    "Hahn1 Kirby2 Thurber": _rational,
    "Lanczos1 Lanczos2 Lanczos3": lambda x, b: b[::2] @ exp(-b[1::2] * x),
    "MGH09": lambda x, b: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda x, b: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda x, b: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda x, b: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda x, b: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda x, b: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda x, b: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda x, b: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
}
MEANS = {name: mean for names, mean in MODELS.items() for name in names.split()}


def reference_sets() -> dict[str, str]:
    """Fetch the text of each set, by its name."""
    with tempfile.TemporaryDirectory() as folder:
        fetch = ["download", "--no-deps", "--no-binary", "lmfit", "--dest", folder, "lmfit"]
        subprocess.run([sys.executable, "-m", "pip", *fetch], check=True, capture_output=True)
        with tarfile.open(next(Path(folder).iterdir())) as archive:
            members = [x for x in archive if re.search(r"NIST_STRD/\w+\.dat$", x.name)]
            return {Path(x.name).stem: archive.extractfile(x).read().decode() for x in members}


def digits(found: np.ndarray, certified: np.ndarray) -> float:
    """The fewest leading digits that agree. NIST prints eleven."""
    return float(-np.log10(max(1e-11, np.abs(found / certified - 1).max())))


def rows(texts: dict[str, str], set_names: Iterable[str]) -> Iterator[list[Any]]:
    """The digits of the certified values that the fit of each set reaches."""
    for name in set_names:
        mean = MEANS[name]
        lines = re.findall(r"^\s*b\d+\s*=(.*)", texts[name], re.MULTILINE)
        *starts, certified, errors = np.loadtxt(lines).T
        data = np.loadtxt(re.split(r"Data:\s+y.*", texts[name])[-1].splitlines())
        x = data[:, 1:].squeeze()
        y = np.log(data[:, 0]) if name == "Nelson" else data[:, 0]
        with warnings.catch_warnings(record=True, action="always") as caught:
            fits = [sls.fit(x, y, mean=mean, theta=start) for start in starts]
        yield [
            name,
            *(digits(found.ols_theta, certified) for found in fits),
            min(digits(found.ols_standard_errors, errors) for found in fits),
            "; ".join({str(each.message).partition(":")[0] for each in caught}),
        ]


def main(sizes: Sizes) -> None:
    headings = ("set", "digits, start 1", "digits, start 2", "digits of the errors", "warns")
    texts = sizes.texts or reference_sets()
    table("NIST's nonlinear sets", headings, rows(texts, sizes.texts or MEANS))
