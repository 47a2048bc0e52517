"""A `while` loop that both modes can differentiate, in bounded memory.

The forward pass saves a checkpoint at the start of every stretch of steps, and a tape of each
state in the current stretch. The backward pass undoes one stretch from the tape, then refills the
tape from the checkpoint before it. A flow that fits one stretch is never run twice.

Every leaf of the constants and the state has the same floating dtype.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from diffopt._tracing.linear_map import linear_map
from diffopt._tracing.one_kernel import as_one_kernel
from diffopt._tracing.steady import steady

_CHECKPOINTS = 512
_MIN_STRETCH = 1024
_STEPS_PER_ENTRY = 9
"""A usual flow takes up to this many steps for each number in its state."""
_MAX_TAPE_BYTES = 2**28
_ONE_KERNEL_SIZE = 2000
"""On longer arrays XLA hands sums to a library, which a single kernel cannot call."""

Step = Callable[[Any, Any], Any]
Running = Callable[[Any, Any], Array]


def _stretch(state: Any) -> int:
    flat = ravel_pytree(state)[0]
    affordable = _MAX_TAPE_BYTES // (flat.size * flat.dtype.itemsize)
    return max(min(_STEPS_PER_ENTRY * flat.size, affordable), _MIN_STRETCH)


def _blank(state: Any, rows: int) -> Array:
    flat = ravel_pytree(state)[0]
    return jnp.zeros((rows, flat.size), flat.dtype)


def _write(store: Array, row: Array, state: Any) -> Array:
    return lax.dynamic_update_index_in_dim(store, ravel_pytree(state)[0], row, 0)


def _read(store: Array, row: Array, like: Any) -> Any:
    return ravel_pytree(like)[1](lax.dynamic_index_in_dim(store, row, keepdims=False))


def _launch(loop: Callable[..., Any], step: Step, state: Any, rest: Any, *stores: Array) -> Any:
    """`loop(step, state, rest, *stores)` as one CPU kernel if possible, member by member.

    One kernel is three times faster. Batched, a `while` loop would copy every member's whole tape
    at each step. Tangents go through the plain loop.
    """
    flat, unravel = ravel_pytree((state, rest))

    def run(step: Step, flat: Array, *stores: Array) -> Any:
        return loop(step, *unravel(flat), *stores)

    plain = jax.jit(partial(run, step))
    kernel: Any = plain
    if max(leaf.size for leaf in jax.tree.leaves(state)) <= _ONE_KERNEL_SIZE:
        kernel = partial(lax.platform_dependent, cpu=as_one_kernel(plain), default=plain)
    # One opaque vector is neither unused nor constant, as the kernel needs.
    hidden = jax.custom_batching.sequential_vmap(lambda *a: kernel(*lax.optimization_barrier(a)))
    launch = jax.custom_jvp(lambda *arguments: hidden(*arguments))
    launch.defjvp(partial(jax.jvp, partial(run, steady(step))))
    return launch(flat, *stores)


def _march(step: Step, running: Running, constants: Any, state: Any) -> Any:
    """Apply `step(constants, state)` while `running(constants, state)`, up to a limit of steps."""

    def loop(step: Step, state: Any, constants: Any) -> Any:
        limit = _CHECKPOINTS * _stretch(state)
        return lax.while_loop(
            lambda carry: running(constants, carry[1]) & (carry[0] < limit),
            lambda carry: (carry[0] + 1, step(constants, carry[1])),
            (0, state),
        )[1]

    return _launch(loop, step, state, constants)


def _run_stretch(step: Step, running: Running, constants: Any, state: Any, tape: Array) -> Any:
    def advance(carry: Any) -> Any:
        taken, state, tape = carry
        return taken + 1, step(constants, state), _write(tape, taken, state)

    return lax.while_loop(
        lambda carry: running(constants, carry[1]) & (carry[0] < len(tape)),
        advance,
        (0, state, tape),
    )


def _forward(step: Step, running: Running, constants: Any, state: Any) -> Any:
    def loop(step: Step, state: Any, constants: Any) -> Any:
        def advance(carry: Any) -> Any:
            saved, checkpoints, _, state, tape = carry
            checkpoints = _write(checkpoints, saved, state)
            return saved + 1, checkpoints, *_run_stretch(step, running, constants, state, tape)

        return lax.while_loop(
            lambda carry: running(constants, carry[3]) & (carry[0] < _CHECKPOINTS),
            advance,
            (0, _blank(state, _CHECKPOINTS), 0, state, _blank(state, _stretch(state))),
        )

    saved, checkpoints, taken, state, tape = _launch(loop, step, state, constants)
    counts = jnp.stack([saved, taken]).astype(tape.dtype)
    return state, ((constants, counts), checkpoints, tape)


def _backward(step: Step, varies: Any, residuals: Any, cotangent: Any) -> Any:
    def loop(step: Step, cotangent: Any, rest: Any, checkpoints: Array, tape: Array) -> Any:
        constants, counts = rest
        varied = _chosen(constants, varies)
        saved, taken = counts.astype(int)

        def varied_step(varied: Any, state: Any) -> Any:
            return step(_updated(constants, varied), state)

        def undo_stretch(done: Array, carry: Any) -> Any:
            gradients, taken, tape = carry

            def undo_step(undone: Array, gradients: Any) -> Any:
                state = _read(tape, taken - 1 - undone, like=cotangent)
                by_constants, by_state = jax.vjp(steady(varied_step), varied, state)[1](
                    gradients[1]
                )
                return jax.tree.map(jnp.add, gradients[0], by_constants), by_state

            gradients = lax.fori_loop(0, taken, undo_step, gradients)
            earlier = saved - 2 - done
            start = _read(checkpoints, earlier, like=cotangent)
            taken, _, tape = _run_stretch(step, lambda *_: earlier >= 0, constants, start, tape)
            return gradients, taken, tape

        gradients = jax.tree.map(jnp.zeros_like, varied), cotangent
        return lax.fori_loop(0, saved, undo_stretch, (gradients, taken, tape))[0]

    return _launch(loop, step, cotangent, *residuals)


def _march_jvp(step: Step, running: Running, primals: Any, tangents: Any) -> Any:
    # A constant that nothing differentiates would cost a sum over the cells at every stage.
    varies = jax.tree.map(lambda leaf: not _is_zero(leaf), tangents[0])
    by_state = jax.tree.map(
        lambda a: jnp.zeros(a.shape, a.dtype) if _is_zero(a) else a, tangents[1]
    )

    def push(fixed: Any, tangents: Any) -> Any:
        (constants, state), _ = fixed

        def run(varied: Any, state: Any) -> Any:
            return _march(step, running, _updated(constants, varied), state)

        return jax.jvp(run, (_chosen(constants, varies), state), tangents)[1]

    def pull(fixed: Any, cotangent: Any) -> Any:
        return _backward(step, varies, fixed[1], cotangent)

    end, residuals = _forward(step, running, *primals)
    changes = _chosen(tangents[0], varies), by_state
    return end, linear_map(push, pull, (primals, residuals), changes)


def _is_zero(leaf: Any) -> bool:
    return isinstance(leaf, jax.custom_derivatives.SymbolicZero)


def _chosen(constants: Any, varies: Any) -> Any:
    return jax.tree.map(lambda leaf, is_chosen: leaf if is_chosen else None, constants, varies)


def _updated(constants: Any, chosen: Any) -> Any:
    return jax.tree.map(lambda old, new: old if new is None else new, constants, chosen)


march = jax.custom_jvp(_march, nondiff_argnums=(0, 1))
march.defjvp(_march_jvp, symbolic_zeros=True)
