"""An entry of the compilation cache that was cut short is made again."""

import os

import pytest
from jax._src.compilation_cache import compress_executable

from sls_jax.cli import main

WHOLE = compress_executable(bytes(range(256)) * 9)


@pytest.mark.parametrize("damaged", [WHOLE[:1], WHOLE[:99], WHOLE[:-1], bytes(99)], ids=len)
def test_a_damaged_entry_is_deleted_and_a_whole_one_stays(damaged, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"SLS_JAX_CACHE": str(tmp_path)})
    first, second = (tmp_path / f"jit_f-{digit * 64}-cache" for digit in "01")
    first.write_bytes(WHOLE)
    second.write_bytes(WHOLE)
    main.use_compilation_cache()
    assert second.exists()
    second.write_bytes(damaged)
    main.use_compilation_cache()
    assert list(tmp_path.glob("*-cache")) == [first]
