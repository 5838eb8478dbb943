"""Notes on models that can be used as they were read, but may not be what was meant."""

import ast
import difflib
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import TypeGuard

import numpy as np
from jaxtyping import Float

from ..base.extras import import_optional
from .factors import Factor
from .formula import Formula
from .model_matrix import FormulaTerms, syntax_tree

_NUMBER = r"[-+\u2212]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_RANGE = re.compile(
    rf"[\[(]?({_NUMBER})\s*(?:\.\.+|\u2026|to|[-\u2010-\u2015\u2212;:~\s])\s*({_NUMBER})\D*"
)
# A number, perhaps with its thousands set off, between a sign such as < or $ and a unit.
_QUANTITY = re.compile(
    r"[<>\u2264\u2265~$\u20ac\u00a3\[(]?\s*[-+\u2212]?\.?\d(?:[\d.,'\u2019]|[\s/]\d)*"
    r"(?:[eE][-+]?\d+)?\s*(?P<unit>\D*|\D+[23])"
)
_UNIT = re.compile(
    r"[%\u2030\u00b0\u20ac$\])].*|(?:[pnu\u00b5\u03bcmckM]?(?:g|[lL]|m|M|s|mol|Hz|Pa|V|W|IU)|ppm|"
    r"h|d|(?:sec|second|min|minute|hr|hour|day|wk|week|month|yr|year)s?)(?:/.*)?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE_OR_TIME = re.compile(
    r"(?i)(?:\d{4}-\d\d\b|\d\d?[-/.]\d\d?[-/.]\d\d|\d{4}[/.]\d\d?[/.]\d|\d\d?:\d\d\b|\d+ days?,? \d"
    rf"|\d\d?[-. ]+{_MONTH}(?:\W|$)|{_MONTH}[- ]\d).*"
)
# The most runs on which the rank of a model is compared with and without rounding.
_SAMPLE = 5000


def notes_on_model(
    formula: Formula,
    settings: Float[np.ndarray, "n factors"] | None = None,
    check_levels: bool = True,
) -> list[str]:
    """What is doubtful about a formula and its factors. A clean model has no notes.

    Nothing here warns or raises. Call this before the model's rank is tested. Then warn of each
    note, or add the notes to the message if that test fails, since they may give the cause.

    Args:
        formula: The model, joined with its factors.
        settings: The runs, as `factors.encoded` gives them, or None for a product of the factors.
        check_levels: False if the factors are those of a `Model`, whose levels were looked at
            when it was made.

    Returns:
        Whole sentences, each of which names its column or its term.
    """
    notes: list[str | None] = []
    named = _factors_named(formula)
    for k, factor in enumerate(formula.factors):
        if not check_levels or factor.name not in named:
            continue
        if len(factor.values) == 1:
            notes.append(_on_constant(factor))
        elif factor.is_text and factor.name in formula.reference_levels:
            column = None if settings is None else settings[:, k].astype(int)
            counts = None if column is None else np.bincount(column, minlength=len(factor.values))
            is_meant = factor.is_declared or factor.name in formula.text.categorical_names
            as_text = None if is_meant else _on_numbers_as_text(factor)
            notes.append(as_text or _on_spellings(factor, counts))
    if formula.terms is not None:
        categorical = {x.name for x in formula.factors if x.is_text}
        notes += _on_terms(formula.terms, categorical)
        if settings is not None:
            notes.append(_on_mixture(formula, settings))
    return [note for note in dict.fromkeys(notes) if note]


def _factors_named(formula: Formula) -> set[str]:
    if formula.terms is None:
        return set(formula.text.names)
    return {name for atom in formula.terms.variables for name in atom.expression.names}


def _on_constant(factor: Factor) -> str:
    """The note on a factor with one level, which is often a range or a list that was misread."""
    level = factor.label(0)
    note = f'The factor "{factor.name}" never varies: its only level is "{level}".'
    ends = _RANGE.fullmatch(level) if factor.is_text else None
    if ends and not _DATE_OR_TIME.fullmatch(level.replace(":", " ")):
        low, high = (end.replace(",", ".").replace("\u2212", "-") for end in ends.groups())
        return (
            f"{note} For an interval, write {factor.name}={low}:{high}, "
            f"or interval({low}, {high}) in Python."
        )
    return f"{note} Give it several levels, as in 20,50,80, or an interval, as in 20:80."


def _on_numbers_as_text(factor: Factor) -> str | None:
    """The note on text levels that look like amounts, dates or times."""
    levels = factor.labels
    taken = f'The levels of "{factor.name}" are taken as text, with a parameter for each'
    otherwise = f"If they are meant as categories, write C({factor.name})."
    times = [level for level in levels if _DATE_OR_TIME.fullmatch(level)]
    if 2 * len(times) > len(levels):
        return (
            f'{taken}, though "{times[0]}" looks like a date or a time. For a trend, give '
            f"numbers, such as the hours since the start. {otherwise}"
        )

    units = {x: match["unit"] for x in levels if (match := _QUANTITY.fullmatch(x))}
    if len(set(units.values()) - {""}) > 1:  # Wells such as 1A and 1B have no units.
        units = {x: unit for x, unit in units.items() if not unit or _UNIT.fullmatch(unit)}
    plain = [level for level in units if re.fullmatch(r"[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?", level)]
    # Codes such as 01 are meant as text, but 000 is what a comma leaves of 1,000.
    if any(re.match(r"0\d", level) for level in plain) and "000" not in plain:
        return None
    # A word beside two doses, as in "placebo, 5 mg, 10 mg", makes three groups.
    if 2 * len(plain) <= len(levels) and 5 * len(units) < 4 * len(levels):
        return None
    if "000" in plain:
        return f"{taken}, since a comma separates levels. Write 1000 for 1,000. {otherwise}"
    if others := [level for level in levels if level not in plain]:
        return (
            f'{taken}, since "{others[0]}" is not a plain number. For numbers, give them without '
            f"units, spaces or words, as in 5 or 1500.5. {otherwise}"
        )
    return (
        f"{taken}, since they were given as strings. For numbers, leave out the quotes, or "
        f"convert the column. {otherwise}"
    )


def _on_spellings(factor: Factor, counts: np.ndarray | None) -> str | None:
    """The note on levels that look like two spellings of one. `counts` has their runs."""
    levels = factor.labels
    alike: dict[str, list[int]] = {}
    for place, level in enumerate(levels):
        alike.setdefault(_letters(level), []).append(place)
    groups = []
    for letters, places in alike.items():
        # In a genotype such as Aa or AaBb, the case is the meaning.
        is_genotype = re.fullmatch(r"(?:([a-z])\1)+|[a-z]", letters) is not None
        is_lone = counts is not None and counts[places].min() == 1 < counts[places].max() - 1
        if len(places) > 1 and (is_lone or not is_genotype):
            groups.append(places)
    if not groups and counts is not None:
        groups = _lone_typo(levels, counts)
    if not groups:
        return None

    def spelling(place: int) -> str:
        if counts is None:
            return f'"{levels[place]}"'
        return f'"{levels[place]}" ({counts[place]} {"run" if counts[place] == 1 else "runs"})'

    listed = "; ".join(" and ".join(map(spelling, places)) for places in groups[:5])
    return (
        f'In "{factor.name}", these are taken as different levels: {listed}. '
        "If they are the same, spell them alike."
    )


def _letters(level: str) -> str:
    """What is left of a level without its case, its accents and the marks between its words."""
    parts = unicodedata.normalize("NFKD", level.casefold())
    # Only Latin letters lose their accents. In other scripts such a mark makes another letter.
    plain = re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", parts)
    return re.sub(r"(?<=[^\W\d])(?:[\s_-]+(?=[^\W\d])|[\s_]+(?=\d)|\.$)", "", plain)


def _lone_typo(levels: Sequence[str], counts: np.ndarray) -> list[list[int]]:
    """The one level that has a single run, with the well replicated level that it resembles."""
    rare = np.flatnonzero(counts < 3).tolist()
    if len(rare) != 1 or counts[rare[0]] != 1:
        return []
    lone = levels[rare[0]]
    # Levels such as batch1 and batch2, or lineA and lineB, differ on purpose.
    others = [
        level
        for level in levels
        if abs(len(level) - len(lone)) <= 1
        and level[:-1] != lone[:-1]
        and re.findall(r"\d+", level) == re.findall(r"\d+", lone)
    ]
    near = difflib.get_close_matches(lone, others, 1, cutoff=0.8)
    return [[rare[0], levels.index(near[0])]] if near else []


def _on_terms(terms: FormulaTerms, text_factors: set[str]) -> Iterator[str]:
    """Notes on terms that add nothing, and on signs that may have been meant as arithmetic."""

    def source(node: ast.expr) -> str:
        return terms.skeleton[node.col_offset : node.end_col_offset]

    def written(node: ast.expr) -> str:
        compact = source(node).replace(" ", "").replace("**", "^")
        return re.sub(r"v(\d+)", lambda match: terms.variables[int(match[1])].title, compact)

    def is_numeric(node: ast.expr) -> bool:
        atoms = [terms.variables[int(number)] for number in re.findall(r"v(\d+)", source(node))]
        return not any(atom.is_categorical or atom.title in text_factors for atom in atoms)

    def as_arithmetic(node: ast.expr) -> str:
        return f" For arithmetic, write I({written(node)})." if is_numeric(node) else ""

    def terms_of(node: ast.expr) -> set[frozenset[str]]:
        formulaic = import_optional("formulaic", "a linear formula")
        try:
            expanded = formulaic.Formula(source(node))
        except formulaic.errors.FormulaicError:  # It reads "x - 1 * y", but not "1 * y" alone.
            return {frozenset([name]) for name in re.findall(r"v\d+", source(node))}
        return {frozenset(map(str, term.factors)) for term in expanded} - {frozenset("1")}

    for node in ast.walk(syntax_tree(terms.skeleton)):
        match node:
            case ast.BinOp(_, ast.Mult() | ast.MatMult(), _):
                for name in _repeated_names(node, (ast.Mult, ast.MatMult)):
                    x = written(name)
                    cure = f" For its square, write I({x}^2)." if is_numeric(name) else ""
                    yield f'In a formula, "{x}" times itself is just "{x}", and adds nothing.{cure}'
            case ast.BinOp(_, ast.Add(), _):
                for name in _repeated_names(node, (ast.Add,)):
                    yield f'The formula has the term "{written(name)}" twice: check its terms.'
            case ast.BinOp(left, ast.Pow(), ast.Constant(power)) if power != 1:
                if terms_of(node) == terms_of(left):
                    yield (
                        f'In a formula, "{written(node)}" means interactions, and adds nothing.'
                        f"{as_arithmetic(node)}"
                    )
            case ast.BinOp(_, ast.Div(), right) if is_numeric(node):
                yield (
                    f'In a formula, "{written(node)}" nests {written(right)}, and does not divide. '
                    f"For the ratio, write I({written(node)})."
                )
            case ast.BinOp(left, ast.Sub(), right) if removed := terms_of(right):
                if not removed & terms_of(left):
                    last = left.right if _is_sum(left) else left
                    difference = f"I({written(last)}-{written(right)})"
                    is_difference = isinstance(last, ast.Name) and isinstance(right, ast.Name)
                    yield _on_removal(written(right)) + (
                        f" For the difference, write {difference}."
                        if is_difference and is_numeric(last) and is_numeric(right)
                        else ""
                    )
            case ast.UnaryOp(ast.USub(), operand) if terms_of(operand):
                yield _on_removal(written(operand))


def _on_removal(term: str) -> str:
    return (
        f'In a formula, "- {term}" removes that term, which was not there. '
        f'For a term with a negative coefficient, write "+ {term}".'
    )


def _is_sum(node: ast.expr) -> TypeGuard[ast.BinOp]:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)


def _repeated_names(node: ast.BinOp, signs: tuple[type, ...]) -> list[ast.Name]:
    """The last operand of a chain such as a * b * a, if the chain has it earlier too."""
    if not isinstance(node.right, ast.Name):
        return []
    earlier = []
    rest = node.left
    while isinstance(rest, ast.BinOp) and isinstance(rest.op, signs):
        if isinstance(node.op, ast.Add) and rest.col_offset != node.col_offset:
            break  # A bracket, as in ". + a", where the repeat is harmless.
        earlier.append(rest.right)
        rest = rest.left
    names = [each.id for each in (*earlier, rest) if isinstance(each, ast.Name)]
    return [node.right] if node.right.id in names else []


def _on_mixture(formula: Formula, settings: np.ndarray) -> str | None:
    """The note on a model that cannot be estimated once its components add up exactly."""
    columns = _mixture_columns(formula, settings)
    if not columns:
        return None
    totals = settings[:, columns].sum(1)
    total = float(np.median(totals))
    names = " + ".join(formula.factors[k].name for k in columns)
    is_exact = np.ptp(totals) <= 1e-12 * total
    about = f"{total:.6g}" if is_exact else f"about {float(f'{total:.2g}'):g}"
    fact = f"{names} is {about} in every run, as in a mixture"
    if "Intercept" in formula.names:
        harm = "" if is_exact else ", and the estimates would rest on the rounding error"
        return (
            f"The sum {fact}, so the intercept repeats those terms{harm}. "
            'Leave it out: start the formula with "0 +".'
        )
    rounded = settings[:: 1 + len(settings) // _SAMPLE]
    exact = rounded.copy()
    exact[:, columns] *= total / rounded[:, columns].sum(1, keepdims=True)
    if _rank(formula, exact) < _rank(formula, rounded):
        return (
            f'The sum {fact}. Even with "0 +", some terms then differ from the others by rounding '
            "error alone: leave out squares, or other terms that add up to a constant."
        )
    return None


def _mixture_columns(formula: Formula, settings: np.ndarray) -> list[int]:
    """The places of main effects whose sum is nearly the same in every run, if there are any."""
    spreads = np.ptp(settings, axis=0)
    places = np.array([k for k, x in enumerate(formula.factors) if x.name in formula.names], int)
    places = places[spreads[places] > 0]
    if len(places) < 2:
        return []
    # In a regression of 1 on the main effects, the components get 1 / total and the others 0.
    sizes = np.abs(settings[:, places]).max(0)
    slopes = np.linalg.lstsq(settings[:, places] / sizes, np.ones(len(settings)))[0] / sizes
    members = places[slopes * spreads[places] > 0.02]
    if len(members) < 2:
        return []
    totals = settings[:, members].sum(1)
    allowed = min(0.05 * totals.min(), 0.1 * float(np.median(spreads[members])))
    return list(members.tolist()) if np.ptp(totals) < allowed else []


def _rank(formula: Formula, settings: np.ndarray) -> int:
    columns = np.nan_to_num(formula.gradients(settings, np.zeros(0)), posinf=0, neginf=0)
    sizes = np.abs(columns).max(0)
    return int(np.linalg.matrix_rank(columns / np.where(sizes > 0, sizes, 1), rtol=1e-10))
