"""Options that several commands share, so that each has one name and one meaning."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(name: str, text: str, metavar: str = "", panel: str | None = None) -> Any:
    """A flag has an empty metavar, or typer would show it as if it took a value."""
    return typer.Option(name, help=text, metavar=metavar, rich_help_panel=panel)


SPACE, FILES, LARGE = "The design space", "Files", "Large runs"
MODEL, STAGE, UNKNOWN = "A model", "A second stage", "An unknown t or theta"

Sizes = Annotated[
    list[str] | None, option("--q", "The number of objects: 8, or 4,6,8, or 4:10.", "Q", SPACE)
]
Size = Annotated[list[str] | None, option("--q", "The number of objects.", "Q", SPACE)]
SpaceKind = Annotated[
    str | None, option("--space", "binary (the default), ternary or weight-classes.", "KIND", SPACE)
]
Candidates = Annotated[
    Path | None,
    option(
        "--candidates",
        "A table with one point in each row; with --model, the allowed runs.",
        "FILE",
        SPACE,
    ),
]
Loads = Annotated[
    list[str] | None,
    option(
        "--loads",
        "The load of each object: 2,3,5 or 1:12, one for all, or a file. Repeat for more limits.",
        "LIST",
        SPACE,
    ),
]
Limits = Annotated[
    list[float] | None,
    option("--limit", "The most that a run may load, for each --loads.", "X", SPACE),
]
ModelText = Annotated[
    str | None,
    option("--model", '"~ a + b", or "top * x / (half + x)" with --theta.', "TEXT", MODEL),
]
Factors = Annotated[
    list[str] | None,
    option(
        "--factor",
        "An interval dose=0:150, a grid dose=0:150:5, or levels resin=epoxy,acrylic.",
        "NAME=...",
        MODEL,
    ),
]
Guesses = Annotated[
    list[str] | None,
    option("--theta", "A guess of the parameters: top=1,half=25. Repeat for more.", "LIST", MODEL),
]
Names = Annotated[str | None, option("--names", "Names of the objects: a,b,c.", "LIST", SPACE)]

Grid = Annotated[list[str], option("--t", "The asymmetry: 0.5, or 0,0.5, or 0:0.9:0.1.", "T")]
Criterion = Annotated[str | None, option("--criterion", "D (the default), A or I.", "NAME")]
Linear = Annotated[
    str | None, option("--linear", "The criterion linear(K): a vector 1,0,-1, or a file.", "K")
]
Subset = Annotated[
    str | None,
    option("--subset", "Ds-optimality for these parameters, by name or index from 0.", "LIST"),
]
Custom = Annotated[
    str | None, option("--custom", "The criterion is this Python function of H.", "FILE.py:NAME")
]
Done = Annotated[
    Path | None, option("--done", "Runs already made: a sheet, a design or a table.", "FILE", STAGE)
]
Share = Annotated[
    float | None, option("--share", "Their share of all the runs, in [0, 1).", "X", STAGE)
]
Maximin = Annotated[
    bool, option("--maximin", "One design, with the best least efficiency over --t.", panel=UNKNOWN)
]
Bayesian = Annotated[
    bool, option("--bayesian", "One design, with the best mean value over --t.", panel=UNKNOWN)
]
Prior = Annotated[
    str | None,
    option("--prior", "For --bayesian: a weight for each t, guess after guess.", "LIST", UNKNOWN),
]
Tolerance = Annotated[
    float | None,
    option(
        "--tol", "The largest gap, relative to the bound: 1e-10, or 5e-3 for a relaxation.", "X"
    ),
]
Seed = Annotated[int, option("--seed", "The seed of the random choices.", "N")]
Device = Annotated[str | None, option("--device", "cpu, gpu, or one such as gpu:1.", "NAME", LARGE)]

Json = Annotated[bool, option("--json", "Print JSON in place of a table.")]
Out = Annotated[
    Path | None,
    option("--out", "Save to .csv or .json; a sheet or a fit also to .xlsx.", "FILE", FILES),
]
Plot = Annotated[Path | None, option("--plot", "Draw to a .png, .svg or .pdf file.", "FILE", FILES)]
Encoding = Annotated[
    str | None, option("--encoding", "The code page of input files, such as cp1250.", "NAME", FILES)
]
DecimalMark = Annotated[
    str | None, option("--decimal", 'The decimal mark of input files: "." or ",".', "MARK", FILES)
]
Worksheet = Annotated[
    str | None, option("--worksheet", "The worksheet to read in an .xlsx file.", "NAME", FILES)
]
