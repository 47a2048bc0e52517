"""JAX's types for traced programs.

Their public home is `jax.extend`, but importing that adds options to JAX's settings. diffopt loads
on first use, which may be inside a user's `jit`, and that would then compile a second time.
"""

try:
    from jax._src.core import Jaxpr, JaxprEqn, Literal, Primitive, jaxpr_as_fun
    from jax._src.source_info_util import user_context
except ImportError:
    from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, jaxpr_as_fun
    from jax.extend.source_info_util import user_context

__all__ = ["Jaxpr", "JaxprEqn", "Literal", "Primitive", "jaxpr_as_fun", "user_context"]
