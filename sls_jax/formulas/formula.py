"""A regression model that is written as text: its mean, and its gradient in the parameters.

A model is made in two steps. `ParsedModel` reads the text alone. `Formula` joins that with the
factors, and computes the mean m(x, theta) and the gradient f(x) = dm / dtheta at settings x. The
gradient of a linear formula is its row of the model matrix, and needs no JAX. That of a nonlinear
model comes from automatic differentiation. `describe_model` tells a user how the text was read.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from ..base import checks
from ..base.algebra import Array, array_namespace, matmul
from ..base.hardware import float64_for
from . import advice
from .expression import Expression
from .factors import Factor, require_numbers
from .model_matrix import FormulaTerms, ModelMatrix
from .tokens import Token, normalise_categorical_calls, tokens_of

# Settings go to JAX in blocks of one of two sizes, so that few programs are compiled.
SMALL_BLOCK_SIZE = 256
LARGE_BLOCK_SIZE = 16384
_MAX_SETTINGS_IN_SMALL_BLOCKS = 256 * SMALL_BLOCK_SIZE

# The lengths at which `describe_model` cuts its lists short.
_MAX_LISTED_PARAMETERS = 30
_MAX_LISTED_FACTORS = 12
_MAX_LISTED_LEVELS = 8

# A compiled function of many settings, and of further arguments. Each of its results has one row
# for each setting.
_Program: TypeAlias = Callable[..., Sequence[Array]]


class ParsedModel:
    """A model's text, parsed and checked as far as is possible without the factors.

    The model is a linear formula unless it has `parameters`. As in R, a dot in a formula stands for
    all the factors but the response.

    Attributes:
        source: The text.
        response: The name to the left of ~ or =, if there is one.
        right_side: The tokens of the model itself.
        parameters: The names of the parameters of a nonlinear model.
        names: The names of the factors and parameters in the model, as they first appear. They
            include pi if the model uses it, and not the factors for which a dot stands.
        expression: The mean of a nonlinear model, or None for a linear one.
        reference_levels: The reference levels that the text chooses, by factor name.
        categorical_names: The names of the factors that stand in C(...).
    """

    def __init__(self, text: object, parameters: Sequence[str] = ()) -> None:
        self.response, self.right_side = _split_sides(tokens_of(text), is_linear=not parameters)
        self.source = str(text).strip()
        self.parameters = tuple(parameters)
        self.expression: Expression | None = None
        self.reference_levels: dict[str, str] = {}
        self.categorical_names: set[str] = set()
        # The right side is parsed now, so that bad text is refused before any file is opened.
        if parameters:
            self.expression = Expression(self.right_side)
        else:
            self.right_side, self.reference_levels = normalise_categorical_calls(self.right_side)
            # The factors are not known yet, so a dot stands for one factor called ".".
            for variable in FormulaTerms.of(self.right_side, ["."]).variables:
                if variable.is_categorical:
                    self.categorical_names.add(variable.expression.names[0])
        self.names = tuple(
            dict.fromkeys(token.text for token in self.right_side if token.kind == "name")
        )

    def factors_among(self, known: Sequence[str]) -> list[str]:
        """The names among `known` that the model uses as factors, in the order given.

        A dot in a formula uses all of them but the response.

        Raises:
            ValueError: If a name in the model is both a factor and a parameter, or neither, or if
                the model does not use one of its parameters.
        """
        for name in self.parameters:
            if name in known and name in self.names:
                raise ValueError(f'"{name}" is both a factor and a parameter: rename one.')
        for name in self.names:
            if name not in (*known, *self.parameters, "pi"):
                raise self._unknown_name_error(name, known)
        for name in self.parameters:
            if name not in self.names:
                raise ValueError(f'theta has "{name}", which the model does not use.')
        has_dot = ("sign", ".") in self.right_side
        return [name for name in known if name in self.names or (has_dot and name != self.response)]

    def _unknown_name_error(self, name: str, factor_names: Sequence[str]) -> ValueError:
        if "." in name and name.partition(".")[0] in factor_names:
            return ValueError(
                f'the model may not hold "{name}": no factor has that name, and a factor '
                "has no attributes."
            )
        expected = "a factor, nor a parameter in theta" if self.parameters else "a factor"
        known_names = [*factor_names, *self.parameters]
        hint = advice.hint_for_name(name, self.source, known_names, is_formula=not self.parameters)
        return ValueError(f'the model has "{name}", which is not {expected}. {hint}')


class Formula:
    """A linear or nonlinear model with its factors, which computes means and gradients.

    A setting is a row with the code of each factor, as `factors.encode_settings` makes it. The code
    of a number is the number itself, and that of a text level is its index among the levels.

    Attributes:
        text: The parsed text. Its `source` is what the user wrote.
        factors: The factors, in the order of a setting's columns. The model need not use them all.
        names: The names of the q parameters. For a linear model, these name its columns.
        terms: The terms of a linear formula, with the expressions that they multiply, such as x or
            log(x). None for a nonlinear model.
        interval_columns: The indices of the factors that are intervals.
    """

    def __init__(self, text: ParsedModel, factors: tuple[Factor, ...]) -> None:
        self.text = text
        self.factors = factors
        self.interval_columns = [k for k, factor in enumerate(factors) if factor.is_interval]
        self.terms: FormulaTerms | None = None
        self._model_matrix: ModelMatrix | None = None
        factors_by_name = {factor.name: factor for factor in factors}
        used_names = text.factors_among(list(factors_by_name))
        if text.expression is None:
            self.terms = FormulaTerms.of(text.right_side, used_names)
            self._model_matrix = ModelMatrix(self.terms, factors_by_name, text.reference_levels)
            self.names = tuple(self._model_matrix.names)
        else:
            self.names = text.parameters
            for name in used_names:
                require_numbers(factors_by_name[name], "a nonlinear model")

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the text and the factors alone, since compiled expressions cannot be pickled."""
        return formula_of, (self.text.source, self.text.parameters, self.factors)

    @property
    def is_linear(self) -> bool:
        """Whether the model is a linear formula, whose gradient does not depend on theta."""
        return self._model_matrix is not None

    @property
    def reference_levels(self) -> dict[str, str | None]:
        """The factors that enter by their levels, each with its reference level if it has one."""
        return self._model_matrix.reference_levels if self._model_matrix else {}

    @property
    def numeric_factors(self) -> list[Factor]:
        """The factors that enter as numbers."""
        names = self._model_matrix.numeric_names if self._model_matrix else self.text.names
        return [factor for factor in self.factors if factor.name in names]

    @cached_property
    def curved_interval_columns(self) -> list[int]:
        """The indices of the interval factors in which the gradient may be nonlinear."""
        model = self._model_matrix or self.text.expression
        assert model is not None
        return [k for k in self.interval_columns if model.degree(self.factors[k].name) > 1]

    @property
    def expressions(self) -> list[Expression]:
        """A linear model's variables, such as x and log(x), or else the nonlinear mean alone."""
        if self._model_matrix is not None:
            return self._model_matrix.expressions
        assert self.text.expression is not None
        return [self.text.expression]

    @property
    def may_lose_digits(self) -> bool:
        """Whether any of the `expressions` may lose digits in float64."""
        return any(expression.may_lose_digits for expression in self.expressions)

    def mean(self, setting: Array, theta: Array) -> Array:
        """The mean response at one setting or at many, in NumPy or in JAX."""
        xp = array_namespace(setting, theta)
        values = self._codes_by_name(xp.asarray(setting))
        if self._model_matrix is not None:
            return matmul(self._model_matrix(values), theta)
        assert self.text.expression is not None
        parameters = {name: theta[k] for k, name in enumerate(self.names)}
        return self.text.expression(values | parameters, xp)

    def gradients(self, settings: Array, theta: Array) -> Float[Array, "n q"]:
        """The gradient of the mean in theta at each setting. JAX may trace this method.

        The gradients are as autodiff gives them, finite or not. `spaces.gradients` repairs those
        that exist only as limits, as at 0 / 0, or that have lost their digits to cancellation.
        """
        if self._model_matrix is not None:
            if isinstance(settings, np.ndarray):
                settings = self._rounded_to_levels(settings)
            columns = self._model_matrix(self._codes_by_name(settings))
            return np.ascontiguousarray(columns) if isinstance(columns, np.ndarray) else columns
        if not isinstance(settings, np.ndarray):
            return self._gradient_program(settings, theta)[0]
        block_size = _block_size(settings)
        return call_in_blocks(self._gradient_program, block_size, settings, np.asarray(theta))[0]

    def gradient_derivatives(self, settings: np.ndarray, theta: np.ndarray) -> list[np.ndarray]:
        """The gradients, and their first and second derivatives along the intervals.

        Returns:
            Three arrays, of shapes (n, q), (n, q, m) and (n, q, m, m) for m intervals.
        """
        return call_in_blocks(self._derivatives_program, _block_size(settings), settings, theta)

    def factor_functions(
        self, axes: Sequence[np.ndarray]
    ) -> list[Float[np.ndarray, "levels q"]] | None:
        """Split each column of a linear model into a product of one function of each factor.

        Args:
            axes: For each factor, the codes at which its functions are wanted.

        Returns:
            For each factor, the values of its q functions on its axis. None if the model is
            nonlinear, if a variable does not depend on exactly one factor, or if a value is not
            finite.
        """
        names = [factor.name for factor in self.factors]
        if self._model_matrix is None or not self._model_matrix.is_product_of(names):
            return None
        functions = []
        for name, axis in zip(names, axes, strict=True):
            # Only this factor's codes matter, so the axis may fill every column of the settings.
            settings = np.tile(axis[:, None], len(names))
            functions.append(np.asarray(self._model_matrix(self._codes_by_name(settings), name)))
        return functions if all(np.isfinite(values).all() for values in functions) else None

    def columns_from(self, variable_values: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n q"]:
        """The columns of a linear model, from the values of its k `expressions`."""
        assert self._model_matrix is not None
        ones = np.ones(len(variable_values))
        return np.asarray(self._model_matrix.products(list(variable_values.T), ones))

    def values_by_name(self, settings: np.ndarray, theta: np.ndarray) -> dict[str, Array]:
        """The value of each name that an expression may hold: factors, parameters and pi."""
        # A linear formula has no named parameters, so the lengths may differ.
        return self._codes_by_name(settings) | dict(zip(self.text.parameters, theta, strict=False))

    def inner_arguments(
        self, settings: np.ndarray, theta: np.ndarray
    ) -> Float[np.ndarray, "... k"]:
        """The values of the subexpressions whose zeros mark peaks, steps, corners and poles.

        The search of an interval samples densely near those zeros. Each subexpression has a column,
        after a first column of ones, which keeps the array from being empty.
        """
        values = self.values_by_name(settings, theta)
        arguments = []
        for expression in self.expressions:
            arguments += expression.inner_arguments(values)
        return _columns_after_ones(arguments, settings)

    def phases(self, settings: np.ndarray, theta: np.ndarray) -> Float[np.ndarray, "... k"]:
        """The angle of each sin, cos or tan that lies inside a function, a power or a denominator.

        They tell how many samples an interval needs. The columns are as for `inner_arguments`.
        """
        values = self.values_by_name(settings, theta)
        angles = []
        for expression in self.expressions:
            angles += expression.phases(values)
        return _columns_after_ones(angles, settings)

    def _rounded_to_levels(self, settings: np.ndarray) -> np.ndarray:
        """The settings with each number under C(...) exactly at its level.

        A number that equalled no level would silently count as the reference, so one that is not
        close to a level is refused.
        """
        for k, factor in enumerate(self.factors):
            if factor.name in self.reference_levels and not factor.is_text:
                settings = settings.copy()
                settings[..., k] = factor.nearest_levels(settings[..., k])
        return settings

    def _codes_by_name(self, settings: Array) -> dict[str, Array]:
        """The codes of each factor by name, and the constant pi unless a factor is called pi."""
        values = {factor.name: settings[..., k] for k, factor in enumerate(self.factors)}
        if "pi" not in values:
            values["pi"] = 0 * settings[..., 0] + np.pi  # It has the shape of a factor's codes.
        return values

    def _traced_gradient(self, setting: Array, theta: Array) -> Array:
        """The gradient at one setting, for JAX to trace."""
        import jax

        if self._model_matrix is not None:
            return self._model_matrix(self._codes_by_name(setting))
        return jax.grad(self.mean, argnums=1)(setting, theta)

    @cached_property
    def _gradient_program(self) -> _Program:
        """The compiled function from settings and theta to a list of one array, the gradients."""
        import jax

        def gradient(setting: Array, theta: Array) -> list[Array]:
            return [self._traced_gradient(setting, theta)]

        return jax.jit(jax.vmap(gradient, in_axes=(0, None)))

    @cached_property
    def _derivatives_program(self) -> _Program:
        """The compiled function behind `gradient_derivatives`."""
        import jax

        def derivatives(setting: jax.Array, theta: Array) -> tuple[Array, ...]:
            def gradient_at(coordinates: Array) -> Array:
                moved = setting.at[np.array(self.interval_columns)].set(coordinates)
                return self._traced_gradient(moved, theta)

            coordinates = setting[np.array(self.interval_columns)]
            gradient = gradient_at(coordinates)
            first = jax.jacfwd(gradient_at)(coordinates)
            second = jax.jacfwd(jax.jacfwd(gradient_at))(coordinates)
            return gradient, first, second

        return jax.jit(jax.vmap(derivatives, in_axes=(0, None)))


@lru_cache(maxsize=32)
def formula_of(source: str, parameters: tuple[str, ...], factors: tuple[Factor, ...]) -> Formula:
    """The formula for a text, the names of its parameters, and its factors.

    The result is cached, so that all guesses of theta use one formula and its compiled programs.
    """
    return Formula(ParsedModel(source, parameters), factors)


def checked_guess(theta: object) -> dict[str, float]:
    """A user's guess of the parameters as a dictionary of finite numbers. None gives {}."""
    if theta is None:
        return {}
    if not hasattr(theta, "items") or not dict(theta.items()):
        raise ValueError('theta must name each parameter, as in {"top": 1, "half": 25}.')
    given: Mapping[object, object] = dict(theta.items())
    names = checks.checked_column_names(list(map(str, given)), len(given))
    values = [checks.real_number(value, f'the guess of "{name}"') for name, value in given.items()]
    return dict(zip(names, values, strict=True))


def describe_model(formula: Formula) -> list[str]:
    r"""Lines of text that show the model, its parameters, and how each factor enters.

    Example:
        >>> from sls_jax import interval, model
        >>> space = model("~ resin + time", {"resin": ["epoxy", "acrylic"], "time": interval(2, 8)})
        >>> print(*describe_model(space.formula), sep="\n")
        Model: ~ resin + time
        Parameters (3): Intercept, resin[T.acrylic], time
        Numbers: time (2 to 8)
        Levels of resin: epoxy (reference), acrylic
    """
    source = " ".join(formula.text.source.split())
    if formula.is_linear and "Intercept" not in formula.names:
        source += " (no intercept)"
    parameters = _short_list(formula.names, _MAX_LISTED_PARAMETERS)
    lines = [f"Model: {source}", f"Parameters ({len(formula.names)}): {parameters}"]

    if formula.numeric_factors:
        ranges = [f"{factor.name} ({_range_text(factor)})" for factor in formula.numeric_factors]
        lines.append(f"Numbers: {_short_list(ranges, _MAX_LISTED_FACTORS)}")

    references = formula.reference_levels
    categorical = [factor for factor in formula.factors if factor.name in references]
    if len(categorical) <= _MAX_LISTED_FACTORS:
        lines += [_levels_line(factor, references[factor.name]) for factor in categorical]
    else:
        pairs = [f"{factor.name} = {references[factor.name] or '(none)'}" for factor in categorical]
        lines.append(f"Reference levels: {', '.join(pairs)}")

    used = {factor.name for factor in (*formula.numeric_factors, *categorical)}
    unused = [factor.name for factor in formula.factors if factor.name not in used]
    if unused:
        lines.append(f"Not in the model: {_short_list(unused, _MAX_LISTED_FACTORS)}")
    return lines


def call_in_blocks(
    program: _Program, block_size: int, settings: np.ndarray, *arguments: np.ndarray
) -> list[np.ndarray]:
    """Call a compiled program in float64 on blocks of settings, and join its results.

    JAX compiles a program anew for each shape. So the last block is filled up with copies of the
    last setting, whose results are dropped.

    Args:
        program: Takes a block and the `arguments`, and returns arrays with a row for each setting.
        block_size: The number of settings in each block.
        settings: One setting in each row.
        *arguments: The further arguments of the program, which are the same for all blocks.
    """
    import jax

    padding = np.repeat(settings[-1:], -len(settings) % block_size, axis=0)
    blocks = np.concatenate([settings, padding]).reshape(-1, block_size, *settings.shape[1:])
    with float64_for(), jax.ensure_compile_time_eval():
        results = [program(block, *arguments) for block in blocks]
        return [np.concatenate(pieces)[: len(settings)] for pieces in zip(*results, strict=True)]


def _block_size(settings: np.ndarray) -> int:
    return SMALL_BLOCK_SIZE if len(settings) <= _MAX_SETTINGS_IN_SMALL_BLOCKS else LARGE_BLOCK_SIZE


def _split_sides(tokens: list[Token], is_linear: bool) -> tuple[str | None, list[Token]]:
    """Split a model at its ~, or a nonlinear model also at its =.

    Returns:
        The name of the response, if the text has one, and the tokens of the model itself.
    """
    if ("sign", "~") in tokens:
        separator = tokens.index(Token("sign", "~"))
    elif is_linear:
        raise ValueError(
            'a linear formula starts with ~, as in "~ a + b" or "y ~ a + b". Any other model '
            "needs a guess of each parameter in theta."
        )
    elif ("sign", "=") in tokens:
        separator = tokens.index(Token("sign", "="))
        before = tokens[:separator]
        if before.count(Token("sign", "(")) > before.count(Token("sign", ")")):
            return None, tokens  # The = is inside a call, which will be refused as such.
    else:
        return None, tokens
    left = tokens[:separator]
    right = tokens[separator + 1 :]
    if [token.kind for token in left] not in ([], ["name"]):
        raise ValueError(
            f"left of {tokens[separator].text} there may be the name of the response, and nothing "
            f"else. {advice.hint_for_response(left, right)}"
        )
    response = left[0].text if left else None
    return response, right


def _columns_after_ones(columns: list[Array], settings: np.ndarray) -> np.ndarray:
    """Stack columns with a value for each setting, after a first column of ones."""
    ones = np.ones(settings.shape[:-1])
    broadcast = [ones * column for column in columns]
    return np.stack([ones, *broadcast], axis=-1)


def _range_text(factor: Factor) -> str:
    """The smallest and the largest value of a numeric factor, as in "20 to 80"."""
    low = factor.codes.min()
    high = factor.codes.max()
    # Far from zero, as timestamps are, the ends need more digits to show their distance.
    digits = 6 if high - low >= 1e-3 * max(abs(low), abs(high)) else 13
    return f"{low:.6g}" if low == high else f"{low:.{digits}g} to {high:.{digits}g}"


def _levels_line(factor: Factor, reference: str | None) -> str:
    """The line that lists the levels of a factor, with the reference level first."""
    others = [label for label in factor.labels if label != reference]
    if reference is None:
        listed = _short_list(others, _MAX_LISTED_LEVELS)
        return f"Levels of {factor.name}: {listed} (no reference level)"
    listed = _short_list([f"{reference} (reference)", *others], _MAX_LISTED_LEVELS)
    return f"Levels of {factor.name}: {listed}"


def _short_list(items: Sequence[str], limit: int) -> str:
    """The items joined by commas. If two or more lie beyond the limit, those are only counted."""
    if len(items) <= limit + 1:
        return ", ".join(items)
    return f"{', '.join(items[:limit])} and {len(items) - limit:,} more"
