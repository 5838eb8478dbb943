"""The commands `sls-jax gradcheck` and `sls-jax tables`, which check the paper's results.

The paper is that of Bose and Mukerjee. Its Lemma 1 says that the criterion phi is concave in the
masses, and its Lemma 2 gives the directional derivative of phi. `gradcheck` tests both
numerically, and `tables` computes the paper's tables afresh.
"""

import math
from typing import TYPE_CHECKING, Annotated

import typer

from .. import options as shared
from ..exit_status import FAILURE, SUCCESS
from ..number_lists import parse_numbers
from ..options import option
from ..printing import print_json, print_table

if TYPE_CHECKING:
    from ...autodiff.gradient_check import GradientReport
    from ...spaces.interface import Space


def gradcheck(
    q: shared.Size = None,
    t: shared.AsymmetryGrid = ["0:0.9:0.1"],  # noqa: B006
    criterion: Annotated[
        str | None, option("--criterion", "D, A or I. By default D and A.", "NAME")
    ] = None,
    linear: shared.LinearCombinations = None,
    subset: shared.SubsetParameters = None,
    custom: shared.CustomFunction = None,
    space: shared.SpaceKind = None,
    candidates: shared.CandidatesFile = None,
    loads: shared.Loads = None,
    limit: shared.Limits = None,
    model: shared.ModelText = None,
    factor: shared.Factors = None,
    theta: shared.Guesses = None,
    seed: shared.Seed = 0,
    as_json: shared.JsonFlag = False,
    encoding: shared.Encoding = None,
    decimal: shared.DecimalMark = None,
    worksheet: shared.WorksheetName = None,
) -> None:
    """Check Lemma 2 against autodiff and finite differences, and the concavity of Lemma 1."""
    ts = parse_numbers(t, "--t")  # A mistake here is refused before the slow imports.
    from ...autodiff.gradient_check import check_gradients
    from ..inputs.criteria import CriterionOptions, criterion_from_options
    from ..inputs.spaces import InputReader, ModelOptions, SpaceOptions

    inputs = InputReader(encoding, decimal, worksheet)
    model_options = ModelOptions(model, factor, theta)
    space_options = SpaceOptions(q, space, candidates, loads, limit, model=model_options)
    design_space = inputs.read_one_space(space_options)
    criterion_options = CriterionOptions(criterion, linear, subset, custom)
    if any(criterion_options):
        chosen_criterion = criterion_from_options(criterion_options, inputs, design_space)
        report = check_gradients(design_space, ts, chosen_criterion, seed)
    else:
        report = check_gradients(design_space, ts, ("D", "A"), seed)
    if as_json:
        _print_gradient_report_as_json(report)
    else:
        _print_gradient_report(report, design_space)
    raise typer.Exit(SUCCESS if report.passed else FAILURE)


def tables(
    check: Annotated[
        bool, option("--check", "Compare every cell with the printed figure.")
    ] = False,
    as_json: shared.JsonFlag = False,
) -> None:
    """Compute Tables 1 to 5 of Bose and Mukerjee."""
    from ...files.records.results import versioned_report
    from ...theory import paper_tables

    computed = paper_tables.tables()
    mismatches = []
    if check:
        mismatches = [line for table in computed for line in table.mismatches()]
    if as_json:
        comparison = {"mismatches": mismatches} if check else {}
        print_json(versioned_report(tables=[vars(table) for table in computed], **comparison))
    else:
        for table in computed:
            print_table(f"Table {table.number}. {table.title}", table.columns, table.cells())
            print(*table.notes, "", sep="\n")
        if mismatches:
            print("\n".join(mismatches))
        elif check:
            cell_count = sum(len(row) for table in computed for row in table.rows)
            print(f"All {cell_count} cells match the printed figures.")
    raise typer.Exit(FAILURE if mismatches else SUCCESS)


def _print_gradient_report(report: "GradientReport", space: "Space") -> None:
    """Print the worst error of each check, which the report calls a route, and where it arose."""
    rows = (
        [
            name,
            f"{check.error:.1e}",
            f"{check.tolerance:.0e}",
            "passed" if check.passed else "FAILED",
            check.where,
        ]
        for name, check in report.routes.items()
    )
    title = f"Worst relative errors against the formula of Lemma 2, on {space}"
    print_table(title, ("route", "error", "allowed", "result", "where"), rows)


def _print_gradient_report_as_json(report: "GradientReport") -> None:
    from ...files.records.results import versioned_report

    routes = {
        name: check._asdict() | {"error": _finite_or_none(check.error), "passed": check.passed}
        for name, check in report.routes.items()
    }
    max_error = _finite_or_none(report.max_error)
    print_json(versioned_report(passed=report.passed, max_error=max_error, routes=routes))


def _finite_or_none(value: float) -> float | None:
    """The value as JSON can hold it: None stands for infinity and NaN."""
    return value if math.isfinite(value) else None
