"""Recovery of gradients that exist, but which autodiff loses to a form such as 0 * inf.

There are two causes. A part of the mean may be 0 or infinite for every theta nearby, as
dose / theta is at dose 0. Its derivative is then 0, but the chain rule multiplies that by the
infinite slope of a root or a power. Or an exponential may overflow although the mean does not, as
in exp(z) / (1 + exp(z)).

Both are repaired by tracing the mean to a jaxpr, which is JAX's list of its elementary operations,
and interpreting that list with other rules. For the first cause, each operation is done at three
nearby values of theta, which shows the constant parts. For the second, numbers are held as
mantissa * exp(exponent).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

# A function mean(x, theta) of one setting, whose result has the shape ().
ScalarMean: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]
# The type that stands for an array while a jaxpr is interpreted.
Value = TypeVar("Value")

# Exponentials beyond exp(30) keep their exponent apart, so that products of many stay in range.
_MAX_PLAIN_EXPONENT = 30.0
# Autodiff squares a denominator, which must therefore lie within the root of float64's range.
_MAX_DENOMINATOR = 1e150


def has_extreme_denominator(mean: ScalarMean, x: jax.Array, theta: jax.Array) -> jax.Array:
    """Whether the mean divides by so large a number that autodiff gives a wrong, finite slope."""
    is_extreme = [jnp.asarray(False)]

    def apply_and_check(equation: JaxprEqn, inputs: list[jax.Array]) -> list[jax.Array]:
        if equation.primitive.name == "div" and _is_floating(inputs[1]):
            is_extreme.append(jnp.any(jnp.abs(inputs[1]) > _MAX_DENOMINATOR))
        return _apply(equation, inputs)

    _interpret(jax.make_jaxpr(mean)(x, theta), [x, theta], apply_and_check, jnp.asarray)
    return jnp.stack(is_extreme).any()


def safe_value_and_gradient(
    mean: ScalarMean, x: jax.Array, theta: jax.Array, theta_step: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The mean at one setting and its gradient in theta, safe from 0 * inf and from overflow.

    Args:
        mean: The function mean(x, theta).
        x: The setting.
        theta: The parameters.
        theta_step: A small change of theta. A part of the mean counts as constant if it is the same
            at theta, theta + theta_step and theta - theta_step.

    Returns:
        The value and the gradient.
    """
    program = jax.make_jaxpr(_without_overflow(mean))(x, theta)

    # Each variable of the program becomes a triple: its values at theta, above it and below it.
    def apply_to_triples(
        equation: JaxprEqn, inputs: list[list[jax.Array]]
    ) -> list[list[jax.Array]]:
        outputs = [_apply(equation, [triple[k] for triple in inputs]) for k in range(3)]
        return [
            [_with_repaired_derivative(centre, above, below), above, below]
            for centre, above, below in zip(*outputs, strict=True)
        ]

    def constant_triple(constant: jax.Array) -> list[jax.Array]:
        return [jnp.asarray(constant)] * 3

    def value_at(centre: jax.Array) -> jax.Array:
        arguments = [[x, x, x], [centre, theta + theta_step, theta - theta_step]]
        (triple,) = _interpret(program, arguments, apply_to_triples, constant_triple)
        return triple[0]

    # Forward mode, since reverse mode also lets in a NaN from the unused branch of a `where`.
    return value_at(theta), jax.jacfwd(value_at)(theta)


def _with_repaired_derivative(centre: jax.Array, above: jax.Array, below: jax.Array) -> jax.Array:
    """The value `centre`, with 0 in place of a derivative that is not finite where it is constant.

    `above` and `below` are the values of the same quantity on either side of theta. It counts as
    constant only where all three are 0, or all three are the same infinity.
    """
    if not _is_floating(centre):
        return centre
    is_extreme = (centre == 0) | jnp.isinf(centre)
    return _mark_constant(centre, is_extreme & (centre == above) & (centre == below))


@jax.custom_jvp
def _mark_constant(value: jax.Array, is_constant: jax.Array) -> jax.Array:
    """The identity, except that a derivative that is not finite becomes 0 where `is_constant`."""
    return value


@_mark_constant.defjvp
def _mark_constant_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """The rule by which JAX differentiates `_mark_constant`."""
    value, is_constant = primals
    slope = tangents[0]
    return value, jnp.where(is_constant & ~jnp.isfinite(slope), 0.0, slope)


class _ScaledNumber(NamedTuple):
    """The number mantissa * exp(exponent), which may lie far outside the range of float64.

    Attributes:
        mantissa: The part that carries the derivative.
        exponent: The part that is not differentiated. None means 0, and marks an ordinary number.
    """

    mantissa: jax.Array
    exponent: jax.Array | None = None

    @classmethod
    def exp(cls, power: jax.Array) -> "_ScaledNumber":
        """The exponential of `power`, whose exponent is kept apart if it is large."""
        is_large = _is_large_exponent(power)
        exponent = jax.lax.stop_gradient(jnp.where(is_large, power, 0.0))
        return cls(jnp.exp(power - exponent), exponent)

    @property
    def log_scale(self) -> jax.Array:
        """The exponent as an array, with zeros for None."""
        return jnp.zeros_like(self.mantissa) if self.exponent is None else self.exponent

    def to_array(self) -> jax.Array:
        """The number as an ordinary array, in which it may overflow."""
        return self.mantissa if self.exponent is None else self.mantissa * jnp.exp(self.exponent)

    def log(self) -> jax.Array:
        """The natural logarithm, as an ordinary array."""
        return jnp.log(self.mantissa) + self.log_scale

    def negative(self) -> "_ScaledNumber":
        """The number with the opposite sign."""
        return _ScaledNumber(-self.mantissa, self.exponent)

    def plus(self, other: "_ScaledNumber") -> "_ScaledNumber":
        """The sum, which takes the larger of the two exponents."""
        exponent = jnp.maximum(self.log_scale, other.log_scale)
        first = self.mantissa * jnp.exp(self.log_scale - exponent)
        second = other.mantissa * jnp.exp(other.log_scale - exponent)
        return _ScaledNumber(first + second, exponent)

    def raised_to(self, power: jax.Array) -> "_ScaledNumber":
        """The power, by way of logarithms where the base or the result is far from 1."""
        logarithm = power * self.log()
        is_large = _is_large_exponent(logarithm)
        by_logarithm = _ScaledNumber.exp(logarithm)
        needs_logarithm = is_large | (self.log_scale != 0)
        mantissa = jnp.where(needs_logarithm, by_logarithm.mantissa, self.mantissa**power)
        return _ScaledNumber(mantissa, by_logarithm.log_scale)


def _is_large_exponent(power: jax.Array) -> jax.Array:
    """Where a finite exponent is so far from 0, on either side, that it is kept apart."""
    return jnp.isfinite(power) & (jnp.abs(power) > _MAX_PLAIN_EXPONENT)


def _without_overflow(mean: ScalarMean) -> ScalarMean:
    """The same mean, with the exponents of very large and very small numbers carried apart."""

    def scaled_constant(constant: jax.Array) -> _ScaledNumber:
        return _ScaledNumber(jnp.asarray(constant))

    def scaled_mean(x: jax.Array, theta: jax.Array) -> jax.Array:
        program = jax.make_jaxpr(mean)(x, theta)
        arguments = [_ScaledNumber(x), _ScaledNumber(theta)]
        (value,) = _interpret(program, arguments, _apply_scaled, scaled_constant)
        return value.to_array()

    return scaled_mean


def _apply_scaled(equation: JaxprEqn, inputs: list[_ScaledNumber]) -> list[_ScaledNumber]:
    """Do one operation on scaled numbers: by a rule for them, or else on ordinary arrays."""
    if inputs and all(_is_floating(number.mantissa) for number in inputs):
        result = _scaled_arithmetic(equation, inputs[0], inputs[-1])
        if result is not None:
            return [result]
    arrays = [number.to_array() for number in inputs]
    return [_ScaledNumber(output) for output in _apply(equation, arrays)]


def _scaled_arithmetic(
    equation: JaxprEqn, a: _ScaledNumber, b: _ScaledNumber
) -> _ScaledNumber | None:
    """The result of an operation on a and b, or None if it is left to ordinary arrays.

    An operation with one operand ignores b.
    """
    one = _ScaledNumber(jnp.ones_like(a.mantissa))
    match equation.primitive.name:
        # These four can take ordinary numbers out of range.
        case "exp":
            return _ScaledNumber.exp(a.to_array())
        case "pow":
            return a.raised_to(b.to_array())
        case "cosh":
            rising = _ScaledNumber.exp(a.to_array() - math.log(2))
            falling = _ScaledNumber.exp(-a.to_array() - math.log(2))
            return rising.plus(falling)
        case "expm1":
            exponential = _ScaledNumber.exp(a.to_array())
            is_large = exponential.log_scale > 0
            minus_one = exponential.plus(one.negative())
            mantissa = jnp.where(is_large, minus_one.mantissa, jnp.expm1(a.to_array()))
            return _ScaledNumber(mantissa, jnp.maximum(exponential.log_scale, 0.0))
        # The others need a rule only if an operand has an exponent.
        case _ if a.exponent is None and b.exponent is None:
            return None
        case "add":
            return a.plus(b)
        case "sub":
            return a.plus(b.negative())
        case "neg":
            return a.negative()
        case "mul":
            return _ScaledNumber(a.mantissa * b.mantissa, a.log_scale + b.log_scale)
        case "div":
            return _ScaledNumber(a.mantissa / b.mantissa, a.log_scale - b.log_scale)
        case "integer_pow" | "square":
            power = equation.params.get("y", 2)
            return _ScaledNumber(a.mantissa**power, power * a.log_scale)
        case "sqrt":
            return _ScaledNumber(jnp.sqrt(a.mantissa), a.log_scale / 2)
        case "log":
            return _ScaledNumber(a.log())
        case "log1p":
            is_large = a.log_scale > 0
            return _ScaledNumber(jnp.where(is_large, a.plus(one).log(), jnp.log1p(a.to_array())))
        case "convert_element_type" if equation.params["new_dtype"] == a.mantissa.dtype:
            return a
    return None


def _interpret(
    program: ClosedJaxpr,
    arguments: Sequence[Value],
    apply: Callable[[JaxprEqn, list[Value]], list[Value]],
    from_constant: Callable[..., Value],
) -> list[Value]:
    """Evaluate a traced function on values of another type, and return its outputs.

    Args:
        program: The traced function. Calls of jitted functions inside it are interpreted too.
        arguments: A value for each of its inputs.
        apply: Does one operation on a list of values, and returns the list of its results.
        from_constant: Turns a constant of the program into a value.
    """
    values = dict(zip(program.jaxpr.invars, arguments, strict=True))
    values.update(zip(program.jaxpr.constvars, map(from_constant, program.consts), strict=True))

    def value_of(variable: Var | Literal) -> Value:
        if isinstance(variable, Literal):
            return from_constant(jnp.asarray(variable.val, getattr(variable.aval, "dtype", None)))
        return values[variable]

    for equation in program.jaxpr.eqns:
        inputs = [value_of(variable) for variable in equation.invars]
        if equation.primitive.name in ("jit", "pjit"):
            outputs = _interpret(equation.params["jaxpr"], inputs, apply, from_constant)
        else:
            outputs = apply(equation, inputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [value_of(variable) for variable in program.jaxpr.outvars]


def _apply(equation: JaxprEqn, inputs: Sequence[jax.Array]) -> list[jax.Array]:
    """Do one operation of a jaxpr in the ordinary way."""
    parameters = equation.primitive.get_bind_params(equation.params)
    functions = []
    if isinstance(parameters, tuple):  # Older releases of JAX give inner functions separately.
        functions, parameters = parameters
    outputs = equation.primitive.bind(*functions, *inputs, **parameters)
    return list(outputs) if equation.primitive.multiple_results else [outputs]


def _is_floating(value: jax.Array) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.floating))
