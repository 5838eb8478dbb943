"""Notes for the user on a model that is valid, but may not be what was meant.

Three things are checked:

- The levels of each factor: a single level, numbers that were taken as text, or two spellings of
  one level.
- The terms of a linear formula: terms that add nothing, and operators that look like arithmetic.
- The runs: whether some factors add up to a constant, as the components of a mixture do.
"""

import ast
import difflib
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from ..base.extras import import_optional
from .expression import is_sum
from .factors import Factor
from .formula import Formula
from .model_matrix import FormulaTerms, syntax_tree

# A number with a decimal point or a decimal comma.
_NUMBER = r"[-+\u2212]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
# A number with a decimal point at most, and with nothing around it.
_PLAIN_NUMBER = re.compile(r"[-+]?\d*\.?\d+(?:[eE][-+]?\d+)?")
# Two numbers that are written as a range, such as "20-80" or "20 to 80".
_RANGE = re.compile(
    rf"[\[(]?({_NUMBER})\s*(?:\.\.+|\u2026|to|[-\u2010-\u2015\u2212;:~\s])\s*({_NUMBER})\D*"
)
# A number, perhaps with its thousands set off, between a sign such as < or $ and a unit.
_QUANTITY = re.compile(
    r"[<>\u2264\u2265~$\u20ac\u00a3\[(]?\s*[-+\u2212]?\.?\d(?:[\d.,'\u2019]|[\s/]\d)*"
    r"(?:[eE][-+]?\d+)?\s*(?P<unit>\D*|\D+[23])"
)
_COMMON_UNIT = re.compile(
    r"[%\u2030\u00b0\u20ac$\])].*|(?:[pnu\u00b5\u03bcmckM]?(?:g|[lL]|m|M|s|mol|Hz|Pa|V|W|IU)|ppm|"
    r"h|d|(?:sec|second|min|minute|hr|hour|day|wk|week|month|yr|year)s?)(?:/.*)?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE_OR_TIME = re.compile(
    r"(?i)(?:\d{4}-\d\d\b|\d\d?[-/.]\d\d?[-/.]\d\d|\d{4}[/.]\d\d?[/.]\d|\d\d?:\d\d\b|\d+ days?,? \d"
    rf"|\d\d?[-. ]+{_MONTH}(?:\W|$)|{_MONTH}[- ]\d).*"
)
# The most runs that `_note_on_mixture` uses to find the rank of a model matrix.
_MAX_RUNS_FOR_RANK = 5000


def notes_on_model(
    formula: Formula,
    settings: Float[np.ndarray, "n factors"] | None = None,
    check_levels: bool = True,
) -> list[str]:
    """List the likely mistakes in a formula and its factors. A clean model has no notes.

    Nothing here warns or raises. Call this before the model's rank is tested. Then warn of each
    note, or add the notes to the message if that test fails, since they may give the cause.

    Args:
        formula: The model, joined with its factors.
        settings: The runs, as `factors.encode_settings` gives them, or None if the space has
            every combination of the factors' values.
        check_levels: False if the factors are those of a `Model`, whose levels were checked when
            it was made.

    Returns:
        Whole sentences, each of which names its column or its term.
    """
    notes: list[str | None] = []
    if check_levels:
        used_names = _names_in_model(formula)
        for column, factor in enumerate(formula.factors):
            if factor.name in used_names:
                notes.append(_note_on_levels(formula, column, settings))
    if formula.terms is not None:
        text_factors = {factor.name for factor in formula.factors if factor.is_text}
        notes += _TermChecker(formula.terms, text_factors).notes()
        if settings is not None:
            notes.append(_note_on_mixture(formula, settings))
    return [note for note in dict.fromkeys(notes) if note]


def _names_in_model(formula: Formula) -> set[str]:
    """The names that a model uses, with the factors for which a dot stands."""
    if formula.terms is None:
        return set(formula.text.names)
    return {name for variable in formula.terms.variables for name in variable.expression.names}


def _note_on_levels(formula: Formula, column: int, settings: np.ndarray | None) -> str | None:
    """The first note that applies to the levels of the factor in this column, if any does."""
    factor = formula.factors[column]
    if len(factor.values) == 1:
        return _note_on_single_level(factor)
    if not (factor.is_text and factor.name in formula.reference_levels):
        return None
    run_counts = None
    if settings is not None:
        run_counts = np.bincount(settings[:, column].astype(int), minlength=len(factor.values))
    is_meant_as_text = factor.is_declared or factor.name in formula.text.categorical_names
    note = None if is_meant_as_text else _note_on_numbers_as_text(factor)
    return note or _note_on_spellings(factor, run_counts)


def _note_on_single_level(factor: Factor) -> str:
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


def _note_on_numbers_as_text(factor: Factor) -> str | None:
    """The note on text levels that look like amounts, dates or times."""
    levels = factor.labels
    opening = f'The levels of "{factor.name}" are taken as text, with a parameter for each'
    closing = f"If they are meant as categories, write C({factor.name})."
    times = [level for level in levels if _DATE_OR_TIME.fullmatch(level)]
    if 2 * len(times) > len(levels):
        return (
            f'{opening}, though "{times[0]}" looks like a date or a time. For a trend, give '
            f"numbers, such as the hours since the start. {closing}"
        )

    quantities = _quantities_among(levels)
    plain_numbers = [level for level in quantities if _PLAIN_NUMBER.fullmatch(level)]
    # Codes such as 01 are meant as text, but 000 is what a comma leaves of 1,000.
    if any(re.match(r"0\d", level) for level in plain_numbers) and "000" not in plain_numbers:
        return None
    # A note needs over half of the levels to be plain numbers, or four fifths to be quantities. So
    # "placebo, 5 mg, 10 mg" passes as three groups.
    if 2 * len(plain_numbers) <= len(levels) and 5 * len(quantities) < 4 * len(levels):
        return None
    if "000" in plain_numbers:
        return f"{opening}, since a comma separates levels. Write 1000 for 1,000. {closing}"
    others = [level for level in levels if level not in plain_numbers]
    if others:
        return (
            f'{opening}, since "{others[0]}" is not a plain number. For numbers, give them without '
            f"units, spaces or words, as in 5 or 1500.5. {closing}"
        )
    return (
        f"{opening}, since they were given as strings. For numbers, leave out the quotes, or "
        f"convert the column. {closing}"
    )


def _quantities_among(levels: Sequence[str]) -> list[str]:
    """The levels that look like a number, with or without a unit."""
    units = {}
    for level in levels:
        if match := _QUANTITY.fullmatch(level):
            units[level] = match["unit"]
    if len(set(units.values()) - {""}) <= 1:
        return list(units)
    # Where the endings differ, only common units count: wells such as 1A and 1B have none.
    return [level for level, unit in units.items() if not unit or _COMMON_UNIT.fullmatch(unit)]


def _note_on_spellings(factor: Factor, run_counts: np.ndarray | None) -> str | None:
    """The note on levels that look like two spellings of one.

    `run_counts` has the number of runs at each level, if there are runs.
    """
    levels = factor.labels
    groups = _groups_spelled_alike(levels, run_counts)
    if not groups and run_counts is not None:
        groups = _likely_typo(levels, run_counts)
    if not groups:
        return None

    def describe_level(index: int) -> str:
        if run_counts is None:
            return f'"{levels[index]}"'
        noun = "run" if run_counts[index] == 1 else "runs"
        return f'"{levels[index]}" ({run_counts[index]} {noun})'

    listed = "; ".join(" and ".join(map(describe_level, group)) for group in groups[:5])
    return (
        f'In "{factor.name}", these are taken as different levels: {listed}. '
        "If they are the same, spell them alike."
    )


def _groups_spelled_alike(levels: Sequence[str], run_counts: np.ndarray | None) -> list[list[int]]:
    """The indices of each group of levels that differ only in case, accents or word breaks."""
    by_letters: dict[str, list[int]] = {}
    for index, level in enumerate(levels):
        by_letters.setdefault(_bare_letters(level), []).append(index)
    groups = []
    for letters, group in by_letters.items():
        # In a genotype such as Aa or AaBb, the case is the meaning. Such levels are reported only
        # if one has a single run and another has three or more.
        is_genotype = re.fullmatch(r"(?:([a-z])\1)+|[a-z]", letters) is not None
        has_rare_spelling = (
            run_counts is not None and run_counts[group].min() == 1 and run_counts[group].max() > 2
        )
        if len(group) > 1 and (has_rare_spelling or not is_genotype):
            groups.append(group)
    return groups


def _bare_letters(level: str) -> str:
    """What is left of a level without its case, its accents and the marks between its words."""
    decomposed = unicodedata.normalize("NFKD", level.casefold())
    # Only Latin letters lose their accents. In other scripts such a mark makes another letter.
    unaccented = re.sub(r"(?<=[a-z])[\u0300-\u036f]+", "", decomposed)
    return re.sub(r"(?<=[^\W\d])(?:[\s_-]+(?=[^\W\d])|[\s_]+(?=\d)|\.$)", "", unaccented)


def _likely_typo(levels: Sequence[str], run_counts: np.ndarray) -> list[list[int]]:
    """Pair the only level that has a single run with the well replicated level that it resembles.

    Returns:
        A list that holds the pair of indices, or an empty list.
    """
    rare = np.flatnonzero(run_counts < 3).tolist()
    if len(rare) != 1 or run_counts[rare[0]] != 1:
        return []
    rare_level = levels[rare[0]]
    # Levels such as batch1 and batch2, or lineA and lineB, differ on purpose.
    candidates = [
        level
        for level in levels
        if abs(len(level) - len(rare_level)) <= 1
        and level[:-1] != rare_level[:-1]
        and re.findall(r"\d+", level) == re.findall(r"\d+", rare_level)
    ]
    closest = difflib.get_close_matches(rare_level, candidates, 1, cutoff=0.8)
    return [[rare[0], levels.index(closest[0])]] if closest else []


class _TermChecker:
    """A search of a linear formula for terms that add nothing, and operators meant as arithmetic.

    The methods take nodes of the syntax tree of the formula's skeleton, which is its text with the
    placeholders v0, v1, ... for its variables. In that tree, `ast.MatMult` stands for the colon.
    """

    def __init__(self, terms: FormulaTerms, text_factors: set[str]) -> None:
        self._skeleton = terms.skeleton
        self._variables = terms.variables
        self._text_factors = text_factors

    def notes(self) -> Iterator[str]:
        """Yield a note for each operator of the formula that is likely to be a mistake."""
        for node in ast.walk(syntax_tree(self._skeleton)):
            match node:
                case ast.BinOp(_, ast.Mult() | ast.MatMult(), right):
                    if _repeats_operand(node, (ast.Mult, ast.MatMult)):
                        yield self._note_on_square(right)
                case ast.BinOp(_, ast.Add(), right):
                    if _repeats_operand(node, (ast.Add,)):
                        term = self._user_text(right)
                        yield f'The formula has the term "{term}" twice: check its terms.'
                case ast.BinOp(left, ast.Pow(), ast.Constant(power)) if power != 1:
                    if self._expand(node) == self._expand(left):
                        yield self._note_on_power(node)
                case ast.BinOp(_, ast.Div(), right) if self._is_numeric(node):
                    yield self._note_on_nesting(node, right)
                case ast.BinOp(left, ast.Sub(), right):
                    removed = self._expand(right)
                    if removed and removed.isdisjoint(self._expand(left)):
                        yield self._note_on_removal(right) + self._hint_for_difference(left, right)
                case ast.UnaryOp(ast.USub(), operand) if self._expand(operand):
                    yield self._note_on_removal(operand)

    def _note_on_square(self, variable: ast.expr) -> str:
        """The note on a * a or a:a."""
        text = self._user_text(variable)
        note = f'In a formula, "{text}" times itself is just "{text}", and adds nothing.'
        if self._is_numeric(variable):
            note += f" For its square, write I({text}^2)."
        return note

    def _note_on_power(self, power: ast.expr) -> str:
        """The note on a power that has no more terms than its base."""
        text = self._user_text(power)
        note = f'In a formula, "{text}" means interactions, and adds nothing.'
        if self._is_numeric(power):
            note += f" For arithmetic, write I({text})."
        return note

    def _note_on_nesting(self, quotient: ast.expr, denominator: ast.expr) -> str:
        """The note on a / b between numeric variables."""
        text = self._user_text(quotient)
        return (
            f'In a formula, "{text}" nests {self._user_text(denominator)}, and does not divide. '
            f"For the ratio, write I({text})."
        )

    def _note_on_removal(self, term: ast.expr) -> str:
        """The note on a minus sign before a term that the formula does not have."""
        text = self._user_text(term)
        return (
            f'In a formula, "- {text}" removes that term, which was not there. '
            f'For a term with a negative coefficient, write "+ {text}".'
        )

    def _hint_for_difference(self, left: ast.expr, right: ast.expr) -> str:
        """A further sentence if left - right ends with two numeric variables, and otherwise ""."""
        last = left.right if is_sum(left) else left
        if all(isinstance(node, ast.Name) and self._is_numeric(node) for node in (last, right)):
            difference = f"I({self._user_text(last)}-{self._user_text(right)})"
            return f" For the difference, write {difference}."
        return ""

    def _skeleton_text(self, node: ast.expr) -> str:
        return self._skeleton[node.col_offset : node.end_col_offset]

    def _user_text(self, node: ast.expr) -> str:
        """The text of a node, with the title of each variable in the place of its placeholder."""
        compact = self._skeleton_text(node).replace(" ", "").replace("**", "^")
        return re.sub(r"v(\d+)", lambda match: self._variables[int(match[1])].title, compact)

    def _is_numeric(self, node: ast.expr) -> bool:
        """Whether every variable in a node enters the model as a number."""
        indices = re.findall(r"v(\d+)", self._skeleton_text(node))
        variables = [self._variables[int(index)] for index in indices]
        return not any(
            variable.is_categorical or variable.title in self._text_factors
            for variable in variables
        )

    def _expand(self, node: ast.expr) -> set[frozenset[str]]:
        """The terms of a node other than the intercept, each as the set of its placeholders."""
        formulaic = import_optional("formulaic", "a linear formula")
        text = self._skeleton_text(node)
        try:
            expanded = formulaic.Formula(text)
        except formulaic.errors.FormulaicError:  # It reads "x - 1 * y", but not "1 * y" alone.
            return {frozenset([placeholder]) for placeholder in re.findall(r"v\d+", text)}
        intercept = frozenset(["1"])
        return {frozenset(map(str, term.factors)) for term in expanded} - {intercept}


def _repeats_operand(node: ast.BinOp, operators: tuple[type, ...]) -> bool:
    """Whether a chain of these operators ends with a variable that it has earlier, as a * b * a."""
    if not isinstance(node.right, ast.Name):
        return False
    operands = []
    rest = node.left
    while isinstance(rest, ast.BinOp) and isinstance(rest.op, operators):
        if isinstance(node.op, ast.Add) and rest.col_offset != node.col_offset:
            break  # A bracket, as in ". + a", where the repeat is harmless.
        operands.append(rest.right)
        rest = rest.left
    operands.append(rest)
    return node.right.id in [operand.id for operand in operands if isinstance(operand, ast.Name)]


def _note_on_mixture(formula: Formula, settings: np.ndarray) -> str | None:
    """The note on a model that cannot be estimated once a mixture's components add up exactly.

    An intercept always has that fault. Without one, the rank of the model matrix on the recorded
    runs is compared with its rank once each run's components are scaled to the same total.
    """
    columns = _mixture_columns(formula, settings)
    if not columns:
        return None
    totals = settings[:, columns].sum(1)
    total = float(np.median(totals))
    names = " + ".join(formula.factors[column].name for column in columns)
    is_exact = np.ptp(totals) <= 1e-12 * total
    if is_exact:
        total_text = f"{total:.6g}"
    else:
        two_digits = float(f"{total:.2g}")
        total_text = f"about {two_digits:g}"
    fact = f"{names} is {total_text} in every run, as in a mixture"
    if "Intercept" in formula.names:
        consequence = "" if is_exact else ", and the estimates would rest on the rounding error"
        return (
            f"The sum {fact}, so the intercept repeats those terms{consequence}. "
            'Leave it out: start the formula with "0 +".'
        )
    rounded = settings[:: 1 + len(settings) // _MAX_RUNS_FOR_RANK]
    exact = rounded.copy()
    exact[:, columns] *= total / rounded[:, columns].sum(1, keepdims=True)
    if _model_matrix_rank(formula, exact) < _model_matrix_rank(formula, rounded):
        return (
            f'The sum {fact}. Even with "0 +", some terms then differ from the others by rounding '
            "error alone: leave out squares, or other terms that add up to a constant."
        )
    return None


def _mixture_columns(formula: Formula, settings: np.ndarray) -> list[int]:
    """The columns of main effects whose sum is nearly the same in every run, if there are any."""
    ranges = np.ptp(settings, axis=0)
    main_effects = np.array(
        [column for column, factor in enumerate(formula.factors) if factor.name in formula.names],
        int,
    )
    varying = main_effects[ranges[main_effects] > 0]
    if len(varying) < 2:
        return []
    # In a regression of 1 on the main effects, the components get 1 / total and the others 0.
    scales = np.abs(settings[:, varying]).max(0)
    slopes = np.linalg.lstsq(settings[:, varying] / scales, np.ones(len(settings)))[0] / scales
    components = varying[slopes * ranges[varying] > 0.02]
    if len(components) < 2:
        return []
    totals = settings[:, components].sum(1)
    tolerance = min(0.05 * totals.min(), 0.1 * float(np.median(ranges[components])))
    return list(components.tolist()) if np.ptp(totals) < tolerance else []


def _model_matrix_rank(formula: Formula, settings: np.ndarray) -> int:
    """The numerical rank of the model matrix, with each column scaled to a largest size of 1."""
    columns = np.nan_to_num(formula.gradients(settings, np.zeros(0)), posinf=0, neginf=0)
    scales = np.abs(columns).max(0)
    return int(np.linalg.matrix_rank(columns / np.where(scales > 0, scales, 1), rtol=1e-10))
