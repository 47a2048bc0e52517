"""Every model that is compiled lowers for CUDA and TPU in float32, with no host callback.

Its products keep their digits there, and nothing that is meant for a CPU comes along.
"""

import re

import jax
import numpy as np
import pytest

from benchmarks.model_cases import MODELS


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_lowers(model):
    with jax.enable_x64(False):
        export = jax.export.export(jax.jit(model), platforms=["cuda", "tpu"])
        text = export(jax.ShapeDtypeStruct((), np.float32)).mlir_module()
    assert not re.search(r"custom_call @\w*callback|xf64>|xla_cpu", text)
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    assert [line for line in products if "HIGHEST" not in line] == []
