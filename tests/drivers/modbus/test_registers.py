import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.modbus.registers import Register

INTEGERS = ["int16", "uint16", "int32", "uint32", "int64", "uint64"]
orders = st.sampled_from(["high-first", "low-first"])
scales = st.sampled_from([1, -1, 0.1, 0.001, -0.001, 1e-6, 1000])


@pytest.mark.parametrize(
    ("keys", "data", "value"),
    [
        ({"type": "float32"}, "4248 0000", 50),
        ({"type": "float32", "word_order": "low-first"}, "0000 4248", 50),
        ({"type": "float32"}, "7fc0 0000", None),
        ({"type": "float32"}, "ff80 0000", None),
        ({"type": "float64", "scale": 0.001}, "40c8 1c80 0000 0000", 12.345),
        ({"type": "int16", "scale": 0.001}, "e318", -7.4),
        ({"type": "uint16"}, "ffff", 65535),
        ({"type": "uint16", "model": 701}, "ffff", None),
        ({"type": "int32", "model": 704}, "8000 0000", None),
        ({"type": "int32", "model": 704}, "ffff ffff", -1),
        ({"type": "uint64", "word_order": "low-first"}, "0004 0003 0002 0001", 0x0001_0002_0003_0004),
        ({"type": "uint32", "mask": 0x7F00}, "0000 8455", 4),
        ({"type": "decade"}, "fd01 e240", 123.456),
        ({"type": "decade"}, "fdfe 1dc0", -123.456),
        ({"type": "decade"}, "7f00 0001", None),
        ({"type": "string", "words": 3}, "4231 0058 5858", "B1"),
        ({"scale": 0.01, "valid": {"min": 0.02, "max": 1}}, "0001", None),
        ({"scale": 0.01, "valid": {"min": 0.02, "max": 1}}, "0064", 1),
    ],
)
def test_literal_values(keys, data, value):
    assert Register(address=0, **keys).decode(bytes.fromhex(data)) == value


@given(
    st.sampled_from([*INTEGERS, "float32", "float64", "decade"]),
    orders,
    scales,
    st.none() | st.integers(-32768, 32767),
    st.binary(min_size=8, max_size=8),
)
def test_any_bytes_give_a_finite_number_or_none(kind, order, scale, exponent, data):
    register = Register(address=0, type=kind, word_order=order, scale=scale)
    value = register.decode(data[: 2 * register.size], exponent)
    assert value is None or math.isfinite(value)


@given(st.binary(min_size=10, max_size=10))
def test_any_bytes_give_a_string_without_padding(data):
    assert "\0" not in Register(address=0, type="string", words=5).decode(data)


@given(st.sampled_from(INTEGERS), orders, scales, st.integers(-3, 3), st.floats(-1e6, 1e6))
def test_a_value_is_written_within_half_a_step_or_refused_and_never_wraps(
    kind, order, scale, exponent, value
):
    register = Register(address=0, type=kind, word_order=order, scale=scale)
    bits = 16 * register.size
    lowest, highest = (0, 2**bits - 1) if kind[0] == "u" else (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
    if lowest <= round(value / scale / 10.0**exponent) <= highest:
        read = register.decode(register.encode(value, exponent), exponent)
        assert abs(read - value) <= register.step(exponent) / 2 + 1e-9
    else:
        with pytest.raises(ValueError, match="does not fit"):
            register.encode(value, exponent)
