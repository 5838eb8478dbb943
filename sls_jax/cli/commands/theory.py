"""sls-jax gradcheck and sls-jax tables"""

import math
from typing import Annotated

import typer

from .. import options as shared
from ..number_lists import parse_numbers
from ..options import option
from ..printing import print_json, print_table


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
    ts = parse_numbers(t, "--t")
    from ...autodiff.gradient_check import check_gradients
    from ...files.records.results import versioned_report as versioned
    from ..inputs.criteria import CriterionOptions, criterion_from_options
    from ..inputs.spaces import InputReader, ModelOptions, SpaceOptions

    inputs = InputReader(encoding, decimal, worksheet)
    where = inputs.read_one_space(
        SpaceOptions(q, space, candidates, loads, limit, None, ModelOptions(model, factor, theta))
    )
    options = CriterionOptions(criterion, linear, subset, custom)
    chosen = criterion_from_options(options, inputs, where) if any(options) else ("D", "A")
    report = check_gradients(where, ts, chosen, seed)
    if as_json:
        routes = {
            name: found._asdict() | {"error": _finite(found.error), "passed": found.passed}
            for name, found in report.routes.items()
        }
        print_json(
            versioned(passed=report.passed, max_error=_finite(report.max_error), routes=routes)
        )
    else:
        rows = (
            [
                name,
                f"{x.error:.1e}",
                f"{x.tolerance:.0e}",
                "passed" if x.passed else "FAILED",
                x.where,
            ]
            for name, x in report.routes.items()
        )
        title = f"Worst relative errors against the formula of Lemma 2, on {where}"
        print_table(title, ("route", "error", "allowed", "result", "where"), rows)
    raise typer.Exit(int(not report.passed))


def tables(
    check: Annotated[
        bool, option("--check", "Compare every cell with the printed figure.")
    ] = False,
    as_json: shared.JsonFlag = False,
) -> None:
    """Compute Tables 1 to 5 of Bose and Mukerjee."""
    from ...files.records.results import versioned_report as versioned
    from ...theory import paper_tables

    computed = paper_tables.tables()
    mismatches = [line for table in computed for line in table.mismatches()] if check else []
    if as_json:
        verdict = {"mismatches": mismatches} if check else {}
        print_json(versioned(tables=[vars(table) for table in computed], **verdict))
    else:
        for table in computed:
            print_table(f"Table {table.number}. {table.title}", table.columns, table.cells())
            print(*table.notes, "", sep="\n")
        if check:
            cells = sum(len(row) for table in computed for row in table.rows)
            print("\n".join(mismatches) or f"All {cells} cells match the printed figures.")
    raise typer.Exit(int(bool(mismatches)))


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
