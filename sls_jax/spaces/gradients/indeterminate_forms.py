"""Gradients that exist, but which autodiff loses to an indeterminate form such as 0 * inf.

There are two causes. A part of the mean may be 0 or infinite for every theta nearby, as
dose / ec50 is at dose 0. Its derivative is then 0, but the chain rule multiplies that by the
infinite slope of a root or a power. Or an exponential may overflow although the mean does not, as
in exp(z) / (1 + exp(z)). Both are mended by tracing the mean and replaying its operations.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

ScalarMean: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]
Value = TypeVar("Value")

# Exponentials beyond exp(30) keep their exponent apart, so that products of many stay in range.
_LARGEST_EXPONENT = 30.0
# Autodiff squares a denominator, which must therefore lie within the root of float64's range.
_LARGEST_DENOMINATOR = 1e150


def has_extreme_denominator(mean: ScalarMean, x: jax.Array, theta: jax.Array) -> jax.Array:
    """Whether the mean divides by so large a number that autodiff gives a wrong, finite slope."""
    found = [jnp.asarray(False)]

    def watch(equation: JaxprEqn, inputs: list[jax.Array]) -> list[jax.Array]:
        if equation.primitive.name == "div" and _is_real(inputs[1]):
            found.append(jnp.any(jnp.abs(inputs[1]) > _LARGEST_DENOMINATOR))
        return _apply(equation, inputs)

    _replay(jax.make_jaxpr(mean)(x, theta), [x, theta], watch, jnp.asarray)
    return jnp.stack(found).any()


def safe_value_and_gradient(
    mean: ScalarMean, x: jax.Array, theta: jax.Array, nudge: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The mean at one setting, and its gradient in theta, free of both kinds of loss.

    A part counts as constant if it is the same at theta, theta + nudge and theta - nudge.
    """
    program = jax.make_jaxpr(_without_overflow(mean))(x, theta)

    def apply_thrice(equation: JaxprEqn, inputs: list[list[jax.Array]]) -> list[list[jax.Array]]:
        here, above, below = (_apply(equation, [each[k] for each in inputs]) for k in range(3))
        return [[_held(*same), *same[1:]] for same in zip(here, above, below, strict=True)]

    def value(moving: jax.Array) -> jax.Array:
        arguments = [[x, x, x], [moving, theta + nudge, theta - nudge]]
        return _replay(program, arguments, apply_thrice, lambda c: [jnp.asarray(c)] * 3)[0][0]

    # Forward mode, since reverse mode also lets in a NaN from the unused branch of a `where`.
    return value(theta), jax.jacfwd(value)(theta)


def _held(here: jax.Array, above: jax.Array, below: jax.Array) -> jax.Array:
    """`here`, with a derivative of 0 in place of NaN where it is constantly 0 or infinite."""
    if not _is_real(here):
        return here
    is_extreme = (here == 0) | jnp.isinf(here)
    return _mend_derivative(here, is_extreme & (here == above) & (here == below))


@jax.custom_jvp
def _mend_derivative(value: jax.Array, is_constant: jax.Array) -> jax.Array:
    return value


@_mend_derivative.defjvp
def _mended_derivative(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    value, is_constant = primals
    slope = tangents[0]
    return value, jnp.where(is_constant & ~jnp.isfinite(slope), 0.0, slope)


class _Scaled(NamedTuple):
    """The number mantissa * exp(exponent). The exponent is not differentiated, and None means 0."""

    mantissa: jax.Array
    exponent: jax.Array | None = None

    @classmethod
    def exp(cls, power: jax.Array) -> "_Scaled":
        is_far = jnp.isfinite(power) & (jnp.abs(power) > _LARGEST_EXPONENT)
        exponent = jax.lax.stop_gradient(jnp.where(is_far, power, 0.0))
        return cls(jnp.exp(power - exponent), exponent)

    @property
    def shift(self) -> jax.Array:
        return jnp.zeros_like(self.mantissa) if self.exponent is None else self.exponent

    def plain(self) -> jax.Array:
        return self.mantissa if self.exponent is None else self.mantissa * jnp.exp(self.exponent)

    def log(self) -> jax.Array:
        return jnp.log(self.mantissa) + self.shift

    def negated(self) -> "_Scaled":
        return _Scaled(-self.mantissa, self.exponent)

    def plus(self, other: "_Scaled") -> "_Scaled":
        exponent = jnp.maximum(self.shift, other.shift)
        first = self.mantissa * jnp.exp(self.shift - exponent)
        second = other.mantissa * jnp.exp(other.shift - exponent)
        return _Scaled(first + second, exponent)

    def to_the(self, power: jax.Array) -> "_Scaled":
        logarithm = power * self.log()
        is_far = jnp.isfinite(logarithm) & (jnp.abs(logarithm) > _LARGEST_EXPONENT)
        far = _Scaled.exp(logarithm)
        mantissa = jnp.where(is_far | (self.shift != 0), far.mantissa, self.mantissa**power)
        return _Scaled(mantissa, far.shift)


def _without_overflow(mean: ScalarMean) -> ScalarMean:
    """The same mean, with the exponents of very large and very small numbers carried apart."""

    def rescaled(x: jax.Array, theta: jax.Array) -> jax.Array:
        program = jax.make_jaxpr(mean)(x, theta)
        arguments = [_Scaled(x), _Scaled(theta)]
        (value,) = _replay(program, arguments, _apply_scaled, lambda c: _Scaled(jnp.asarray(c)))
        return value.plain()

    return rescaled


def _apply_scaled(equation: JaxprEqn, inputs: list[_Scaled]) -> list[_Scaled]:
    if inputs and all(_is_real(each.mantissa) for each in inputs):
        result = _scaled_arithmetic(equation, inputs[0], inputs[-1])
        if result is not None:
            return [result]
    return [_Scaled(value) for value in _apply(equation, [each.plain() for each in inputs])]


def _scaled_arithmetic(equation: JaxprEqn, a: _Scaled, b: _Scaled) -> _Scaled | None:
    """The result of an operation on a, or on a and b. None if it needs plain numbers."""
    one = _Scaled(jnp.ones_like(a.mantissa))
    match equation.primitive.name:
        case "exp":
            return _Scaled.exp(a.plain())
        case "pow":
            return a.to_the(b.plain())
        case "cosh":
            return _Scaled.exp(a.plain() - math.log(2)).plus(_Scaled.exp(-a.plain() - math.log(2)))
        case "expm1":
            far = _Scaled.exp(a.plain())
            is_far = far.shift > 0
            mantissa = jnp.where(is_far, far.plus(one.negated()).mantissa, jnp.expm1(a.plain()))
            return _Scaled(mantissa, jnp.maximum(far.shift, 0.0))
        case _ if a.exponent is None and b.exponent is None:
            return None
        case "add":
            return a.plus(b)
        case "sub":
            return a.plus(b.negated())
        case "neg":
            return a.negated()
        case "mul":
            return _Scaled(a.mantissa * b.mantissa, a.shift + b.shift)
        case "div":
            return _Scaled(a.mantissa / b.mantissa, a.shift - b.shift)
        case "integer_pow" | "square":
            power = equation.params.get("y", 2)
            return _Scaled(a.mantissa**power, power * a.shift)
        case "sqrt":
            return _Scaled(jnp.sqrt(a.mantissa), a.shift / 2)
        case "log":
            return _Scaled(a.log())
        case "log1p":
            return _Scaled(jnp.where(a.shift > 0, a.plus(one).log(), jnp.log1p(a.plain())))
        case "convert_element_type" if equation.params["new_dtype"] == a.mantissa.dtype:
            return a
    return None


def _replay(
    program: ClosedJaxpr,
    arguments: Sequence[Value],
    apply: Callable[[JaxprEqn, list[Value]], list[Value]],
    constant: Callable[..., Value],
) -> list[Value]:
    """Run a traced function on values of another type, with `apply` for each operation."""
    values = dict(zip(program.jaxpr.invars, arguments, strict=True))
    values.update(zip(program.jaxpr.constvars, map(constant, program.consts), strict=True))

    def read(variable: Var | Literal) -> Value:
        if isinstance(variable, Literal):
            return constant(jnp.asarray(variable.val, getattr(variable.aval, "dtype", None)))
        return values[variable]

    for equation in program.jaxpr.eqns:
        inputs = [read(variable) for variable in equation.invars]
        if equation.primitive.name in ("jit", "pjit"):
            outputs = _replay(equation.params["jaxpr"], inputs, apply, constant)
        else:
            outputs = apply(equation, inputs)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(variable) for variable in program.jaxpr.outvars]


def _apply(equation: JaxprEqn, inputs: Sequence[jax.Array]) -> list[jax.Array]:
    """One operation, done in the ordinary way."""
    parameters = equation.primitive.get_bind_params(equation.params)
    functions = []
    if isinstance(parameters, tuple):  # Older releases of JAX give inner functions separately.
        functions, parameters = parameters
    outputs = equation.primitive.bind(*functions, *inputs, **parameters)
    return list(outputs) if equation.primitive.multiple_results else [outputs]


def _is_real(value: jax.Array) -> bool:
    return bool(jnp.issubdtype(value.dtype, jnp.floating))
