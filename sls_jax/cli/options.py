"""The options that several commands have in common, so that each has one name and one meaning.

Each is an annotated type, from which typer makes the option and its help.
"""

from pathlib import Path
from typing import Annotated, Any

import typer

# The headings under which --help groups the options.
SPACE_PANEL = "The design space"
FILES_PANEL = "Files"
LARGE_PROBLEMS_PANEL = "Large runs"
MODEL_PANEL = "A model"
PRIOR_RUNS_PANEL = "A second stage"
SCENARIOS_PANEL = "An unknown t or theta"


def option(name: str, help_text: str, metavar: str = "", panel: str | None = None) -> Any:
    """Declare an option to typer.

    Args:
        name: The option as it is typed, such as "--seed".
        help_text: What --help says of it.
        metavar: What stands for its value in --help. That of a flag is empty, or typer would show
            the flag as if it took a value.
        panel: The heading under which --help lists it. By default, that of the general options.
    """
    return typer.Option(name, help=help_text, metavar=metavar, rich_help_panel=panel)


# The design space, and a model.
Sizes = Annotated[
    list[str] | None,
    option("--q", "The number of objects: 8, or 4,6,8, or 4:10.", "Q", SPACE_PANEL),
]
Size = Annotated[list[str] | None, option("--q", "The number of objects.", "Q", SPACE_PANEL)]
SpaceKind = Annotated[
    str | None,
    option("--space", "binary (the default), ternary or weight-classes.", "KIND", SPACE_PANEL),
]
CandidatesFile = Annotated[
    Path | None,
    option(
        "--candidates",
        "A table with one point in each row; with --model, the allowed runs.",
        "FILE",
        SPACE_PANEL,
    ),
]
Loads = Annotated[
    list[str] | None,
    option(
        "--loads",
        "The load of each object: 2,3,5 or 1:12, one for all, or a file. Repeat for more limits.",
        "LIST",
        SPACE_PANEL,
    ),
]
Limits = Annotated[
    list[float] | None,
    option("--limit", "The most that a run may load, for each --loads.", "X", SPACE_PANEL),
]
ModelText = Annotated[
    str | None,
    option("--model", '"~ a + b", or "top * x / (half + x)" with --theta.', "TEXT", MODEL_PANEL),
]
Factors = Annotated[
    list[str] | None,
    option(
        "--factor",
        "An interval dose=0:150, a grid dose=0:150:5, or levels resin=epoxy,acrylic.",
        "NAME=...",
        MODEL_PANEL,
    ),
]
Guesses = Annotated[
    list[str] | None,
    option(
        "--theta", "A guess of the parameters: top=1,half=25. Repeat for more.", "LIST", MODEL_PANEL
    ),
]
Names = Annotated[
    str | None, option("--names", "Names of the objects: a,b,c.", "LIST", SPACE_PANEL)
]

# The rest of the problem, and how it is solved.
AsymmetryGrid = Annotated[
    list[str], option("--t", "The asymmetry: 0.5, or 0,0.5, or 0:0.9:0.1.", "T")
]
CriterionName = Annotated[str | None, option("--criterion", "D (the default), A or I.", "NAME")]
LinearCombinations = Annotated[
    str | None, option("--linear", "The criterion linear(K): a vector 1,0,-1, or a file.", "K")
]
SubsetParameters = Annotated[
    str | None,
    option("--subset", "Ds-optimality for these parameters, by name or index from 0.", "LIST"),
]
CustomFunction = Annotated[
    str | None, option("--custom", "The criterion is this Python function of H.", "FILE.py:NAME")
]
PriorRunsFile = Annotated[
    Path | None,
    option("--done", "Runs already made: a sheet, a design or a table.", "FILE", PRIOR_RUNS_PANEL),
]
PriorRunsShare = Annotated[
    float | None,
    option("--share", "Their share of all the runs, in [0, 1).", "X", PRIOR_RUNS_PANEL),
]
MaximinFlag = Annotated[
    bool,
    option(
        "--maximin", "One design, with the best least efficiency over --t.", panel=SCENARIOS_PANEL
    ),
]
BayesianFlag = Annotated[
    bool,
    option("--bayesian", "One design, with the best mean value over --t.", panel=SCENARIOS_PANEL),
]
PriorWeights = Annotated[
    str | None,
    option(
        "--prior",
        "For --bayesian: a weight for each t, guess after guess.",
        "LIST",
        SCENARIOS_PANEL,
    ),
]
GapTolerance = Annotated[
    float | None,
    option(
        "--tol", "The largest gap, relative to the bound: 1e-10, or 5e-3 for a relaxation.", "X"
    ),
]
Seed = Annotated[int, option("--seed", "The seed of the random choices.", "N")]
Device = Annotated[
    str | None, option("--device", "cpu, gpu, or one such as gpu:1.", "NAME", LARGE_PROBLEMS_PANEL)
]

# Output, and how input files are read.
JsonFlag = Annotated[bool, option("--json", "Print JSON in place of a table.")]
OutputFile = Annotated[
    Path | None,
    option("--out", "Save to .csv or .json; a sheet or a fit also to .xlsx.", "FILE", FILES_PANEL),
]
PlotFile = Annotated[
    Path | None, option("--plot", "Draw to a .png, .svg or .pdf file.", "FILE", FILES_PANEL)
]
Encoding = Annotated[
    str | None,
    option("--encoding", "The code page of input files, such as cp1250.", "NAME", FILES_PANEL),
]
DecimalMark = Annotated[
    str | None,
    option("--decimal", 'The decimal mark of input files: "." or ",".', "MARK", FILES_PANEL),
]
WorksheetName = Annotated[
    str | None,
    option("--worksheet", "The worksheet to read in an .xlsx file.", "NAME", FILES_PANEL),
]
