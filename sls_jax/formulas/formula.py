"""A model's text joined with its factors: the mean, and its gradient in the parameters."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Float

from ..base import checks
from ..base.algebra import Array, array_namespace, matmul
from . import advice
from .expression import Expression
from .factors import Factor, require_numbers
from .model_matrix import FormulaTerms, ModelMatrix
from .tokens import Token, normalise_categorical_calls, tokens_of

# Settings go to JAX in blocks of one size, so that each program is compiled once.
_BLOCK = 256


class ParsedModel:
    """A model before it has met its factors. It is linear unless it has `parameters`.

    `reference_levels` has the reference levels that the text chooses, by the names of their factors.
    """

    def __init__(self, text: object, parameters: Sequence[str] = ()) -> None:
        self.response, self.right_side = _sides(tokens_of(text), is_linear=not parameters)
        self.source = str(text).strip()
        self.parameters = tuple(parameters)
        self.reference_levels: dict[str, str] = {}
        if not parameters:
            self.right_side, self.reference_levels = normalise_categorical_calls(self.right_side)
        self.names = tuple(dict.fromkeys(x.text for x in self.right_side if x.kind == "name"))
        # Read now, so that bad text is refused before any file is opened.
        self.expression = Expression(self.right_side) if parameters else None
        atoms = () if parameters else FormulaTerms.of(self.right_side, ["."]).variables
        self.categorical_names = {atom.expression.names[0] for atom in atoms if atom.is_categorical}

    def factors_among(self, known: Sequence[str]) -> list[str]:
        """Those that it uses, in the order given."""
        if both := [name for name in self.parameters if name in known and name in self.names]:
            raise ValueError(f'"{both[0]}" is both a factor and a parameter: rename one.')
        for name in self.names:
            if name not in (*known, *self.parameters, "pi"):
                if "." in name and name.partition(".")[0] in known:
                    raise ValueError(
                        f'the model may not hold "{name}": no factor has that name, and a factor '
                        "has no attributes."
                    )
                kinds = "a factor, nor a parameter in theta" if self.parameters else "a factor"
                hint = advice.hint_for_name(
                    name, self.source, [*known, *self.parameters], not self.parameters
                )
                raise ValueError(f'the model has "{name}", which is not {kinds}. {hint}')
        if idle := [name for name in self.parameters if name not in self.names]:
            raise ValueError(f'theta has "{idle[0]}", which the model does not use.')
        has_dot = ("sign", ".") in self.right_side
        return [x for x in known if x in self.names or (has_dot and x != self.response)]


class Formula:
    """A model's text joined with its factors.

    `names` are those of the parameters. `terms` are None unless the model is linear.
    """

    def __init__(self, text: ParsedModel, factors: tuple[Factor, ...]) -> None:
        self.text = text
        self.factors = factors
        by_name = {factor.name: factor for factor in factors}
        used = text.factors_among(list(by_name))
        self.terms = None if text.expression else FormulaTerms.of(text.right_side, used)
        self._columns = (
            ModelMatrix(self.terms, by_name, text.reference_levels) if self.terms else None
        )
        self.names = tuple(self._columns.names) if self._columns else text.parameters
        self.interval_columns = [k for k, factor in enumerate(factors) if factor.is_interval]
        for name in used if text.expression else ():
            require_numbers(by_name[name], "a nonlinear model")

    def __reduce__(self) -> tuple[object, ...]:
        return formula_of, (self.text.source, self.text.parameters, self.factors)

    @property
    def is_linear(self) -> bool:
        return self._columns is not None

    @property
    def reference_levels(self) -> dict[str, str | None]:
        """The factors that enter by their levels, each with its reference level if it has one."""
        return self._columns.reference_levels if self._columns else {}

    @property
    def numeric_factors(self) -> list[Factor]:
        """The factors that enter as numbers."""
        names = self._columns.numeric_names if self._columns else self.text.names
        return [factor for factor in self.factors if factor.name in names]

    def mean(self, setting: Array, theta: Array) -> Array:
        """For one setting or many, in NumPy or in JAX."""
        xp = array_namespace(setting, theta)
        values = self._named(xp.asarray(setting))
        if self._columns is not None:
            return matmul(self._columns(values), theta)
        assert self.text.expression is not None
        parameters = {name: theta[k] for k, name in enumerate(self.names)}
        return self.text.expression(values | parameters, xp)

    def gradients(self, settings: Array, theta: Array) -> Float[Array, "n q"]:
        """As autodiff gives them, finite or not. JAX may trace this."""
        if self._columns is not None:
            if isinstance(settings, np.ndarray):
                settings = self._at_levels(settings)
            columns = self._columns(self._named(settings))
            return np.ascontiguousarray(columns) if isinstance(columns, np.ndarray) else columns
        if not isinstance(settings, np.ndarray):
            return self._programs[0](settings, theta)[0]
        return _in_blocks(self._programs[0], settings, np.asarray(theta))[0]

    def factor_functions(
        self, axes: Sequence[np.ndarray]
    ) -> list[Float[np.ndarray, "levels q"]] | None:
        """If each column is a product of one function of each factor, those on these axes."""
        names = [factor.name for factor in self.factors]
        if self._columns is None or not self._columns.is_product_of(names):
            return None
        parts = [
            np.asarray(self._columns(self._named(np.tile(axis[:, None], len(names))), name))
            for name, axis in zip(names, axes, strict=True)
        ]
        return parts if all(np.isfinite(part).all() for part in parts) else None

    @cached_property
    def curved_interval_columns(self) -> list[int]:
        """The places of the intervals along which the gradient is not a straight line."""
        mean = self._columns or self.text.expression
        assert mean is not None
        return [k for k in self.interval_columns if mean.degree(self.factors[k].name) > 1]

    @property
    def expressions(self) -> list[Expression]:
        """The mean of a nonlinear model, or the parts from which a linear one makes its columns."""
        if self._columns is not None:
            return self._columns.expressions
        assert self.text.expression is not None
        return [self.text.expression]

    @property
    def can_cancel(self) -> bool:
        """Whether any of its `expressions` may lose digits in float64."""
        return any(expression.can_cancel for expression in self.expressions)

    def columns_from(self, parts: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n q"]:
        """The columns of a linear model, from the values of its `expressions`."""
        assert self._columns is not None
        return np.asarray(self._columns.products(list(parts.T), np.ones(len(parts))))

    def values_by_name(self, settings: np.ndarray, theta: np.ndarray) -> dict[str, Array]:
        """The value of each name that an expression may hold."""
        return self._named(settings) | dict(zip(self.text.parameters, theta, strict=False))

    def inner_arguments(
        self, settings: np.ndarray, theta: np.ndarray
    ) -> Float[np.ndarray, "... k"]:
        """The values of the inner parts of the model whose zeros mark its features."""
        values = self.values_by_name(settings, theta)
        return _stacked(
            [x for own in self.expressions for x in own.inner_arguments(values)], settings
        )

    def phases(self, settings: np.ndarray, theta: np.ndarray) -> Float[np.ndarray, "... k"]:
        """The angles of the periodic functions among those inner parts."""
        values = self.values_by_name(settings, theta)
        return _stacked([x for own in self.expressions for x in own.phases(values)], settings)

    def gradient_derivatives(self, settings: np.ndarray, theta: np.ndarray) -> list[np.ndarray]:
        """The gradients, and their first and second derivatives along the intervals."""
        return _in_blocks(self._programs[1], settings, theta)

    def _at_levels(self, settings: np.ndarray) -> np.ndarray:
        """The settings with each number under C(...) at its level, or else a refusal.

        A number that equalled no level would silently count as the reference.
        """
        for k, factor in enumerate(self.factors):
            if factor.name in self.reference_levels and not factor.is_text:
                settings = settings.copy()
                settings[..., k] = factor.nearest_levels(settings[..., k])
        return settings

    def _named(self, settings: Array) -> dict[str, Array]:
        values = {factor.name: settings[..., k] for k, factor in enumerate(self.factors)}
        return values | ({} if "pi" in values else {"pi": 0 * settings[..., 0] + np.pi})

    @cached_property
    def _programs(self) -> list[Callable[..., Sequence[Array]]]:
        import jax

        def gradient(setting: Array, theta: Array) -> Array:
            if self._columns is not None:
                return self._columns(self._named(setting))
            return jax.grad(self.mean, 1)(setting, theta)

        def jets(setting: jax.Array, theta: Array) -> tuple[Array, ...]:
            def moved(free: Array) -> Array:
                return gradient(setting.at[np.array(self.interval_columns)].set(free), theta)

            free = setting[np.array(self.interval_columns)]
            return moved(free), jax.jacfwd(moved)(free), jax.jacfwd(jax.jacfwd(moved))(free)

        programs = lambda *both: [gradient(*both)], jets
        return [jax.jit(jax.vmap(program, (0, None))) for program in programs]


@lru_cache(maxsize=32)
def formula_of(source: str, parameters: tuple[str, ...], factors: tuple[Factor, ...]) -> Formula:
    """Guesses of theta share one formula, and so its compiled programs."""
    return Formula(ParsedModel(source, parameters), factors)


def checked_guess(theta: object) -> dict[str, float]:
    if theta is None:
        return {}
    if not hasattr(theta, "items") or not dict(theta.items()):
        raise ValueError('theta must name each parameter, as in {"top": 1, "half": 25}.')
    given: Mapping[object, object] = dict(theta.items())
    names = checks.checked_column_names(list(map(str, given)), len(given))
    values = (checks.real_number(x, f'the guess of "{name}"') for name, x in given.items())
    return dict(zip(names, values, strict=True))


def _sides(tokens: list[Token], is_linear: bool) -> tuple[str | None, list[Token]]:
    """The name of the response, if the text has one, and the tokens of the model itself."""
    if ("sign", "~") in tokens:
        cut = tokens.index(Token("sign", "~"))
    elif is_linear:
        raise ValueError(
            'a linear formula starts with ~, as in "~ a + b" or "y ~ a + b". Any other model '
            "needs a guess of each parameter in theta."
        )
    elif ("sign", "=") in tokens:
        cut = tokens.index(Token("sign", "="))
        if tokens[:cut].count(Token("sign", "(")) > tokens[:cut].count(Token("sign", ")")):
            return None, tokens  # It is inside a call, which will be refused as such.
    else:
        return None, tokens
    left = tokens[:cut]
    right = tokens[cut + 1 :]
    if [token.kind for token in left] not in ([], ["name"]):
        raise ValueError(
            f"left of {tokens[cut].text} there may be the name of the response, and nothing "
            f"else. {advice.hint_for_response(left, right)}"
        )
    return left[0].text if left else None, right


def _stacked(parts: list[Array], settings: np.ndarray) -> np.ndarray:
    """A column for each part, after one of ones, so that there is always a column."""
    ones = np.ones(settings.shape[:-1])
    return np.stack([ones, *(ones * part for part in parts)], axis=-1)


def _in_blocks(
    program: Callable[..., Sequence[Array]], settings: np.ndarray, theta: np.ndarray
) -> list[np.ndarray]:
    import jax

    size = _BLOCK if len(settings) <= 256 * _BLOCK else 64 * _BLOCK
    padded = np.pad(settings, ((0, -len(settings) % size), (0, 0)), mode="edge")
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        found = [program(block, theta) for block in padded.reshape(-1, size, settings.shape[1])]
        return [np.concatenate(parts)[: len(settings)] for parts in zip(*found, strict=True)]


_MOST_PARAMETERS = 30
_MOST_FACTORS = 12
_MOST_LEVELS = 8


def describe_model(formula: Formula) -> list[str]:
    """The model, its parameters, the factors that are numbers, and the levels of the others.

    >>> from sls_jax import interval, model
    >>> space = model("~ resin + heat", {"resin": ["epoxy", "acrylic"], "heat": interval(20, 80)})
    >>> print(*describe_model(space.formula), sep="\\n")
    Model: ~ resin + heat
    Parameters (3): Intercept, resin[T.acrylic], heat
    Numbers: heat (20 to 80)
    Levels of resin: epoxy (reference), acrylic
    """
    source = " ".join(formula.text.source.split())
    if formula.is_linear and "Intercept" not in formula.names:
        source += " (no intercept)"
    parameters = _abbreviated(formula.names, _MOST_PARAMETERS)
    lines = [f"Model: {source}", f"Parameters ({len(formula.names)}): {parameters}"]

    if formula.numeric_factors:
        ranges = [f"{factor.name} ({_range_of(factor)})" for factor in formula.numeric_factors]
        lines.append(f"Numbers: {_abbreviated(ranges, _MOST_FACTORS)}")

    references = formula.reference_levels
    categorical = [factor for factor in formula.factors if factor.name in references]
    if len(categorical) <= _MOST_FACTORS:
        lines += [_levels_line(factor, references[factor.name]) for factor in categorical]
    else:
        pairs = [f"{x.name} = {references[x.name] or '(none)'}" for x in categorical]
        lines.append(f"Reference levels: {', '.join(pairs)}")

    used = {factor.name for factor in (*formula.numeric_factors, *categorical)}
    if unused := [factor.name for factor in formula.factors if factor.name not in used]:
        lines.append(f"Not in the model: {_abbreviated(unused, _MOST_FACTORS)}")
    return lines


def _range_of(factor: Factor) -> str:
    low = factor.codes.min()
    high = factor.codes.max()
    # Far from zero, as timestamps are, the ends need more digits to show their distance.
    digits = 6 if high - low >= 1e-3 * max(abs(low), abs(high)) else 13
    return f"{low:.6g}" if low == high else f"{low:.{digits}g} to {high:.{digits}g}"


def _levels_line(factor: Factor, reference: str | None) -> str:
    others = [label for label in factor.labels if label != reference]
    if reference is None:
        return f"Levels of {factor.name}: {_abbreviated(others, _MOST_LEVELS)} (no reference level)"
    levels = [f"{reference} (reference)", *others]
    return f"Levels of {factor.name}: {_abbreviated(levels, _MOST_LEVELS)}"


def _abbreviated(items: Sequence[str], most: int) -> str:
    if len(items) <= most + 1:
        return ", ".join(items)
    return f"{', '.join(items[:most])} and {len(items) - most:,} more"
