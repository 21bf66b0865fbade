import math

import pytest

from gadray.models.parameters import BELOW_ONE, FLAG, FRACTION, POSITIVE, check_parameters, integer, number, one_of


@pytest.mark.parametrize(
    ("rule", "accepted", "refused"),
    [
        (integer(1, 16), [1, 16], [0, 17, 2.0, "2", True, None]),
        (integer(1), [1, 10**9], [2**31, 10**400]),
        (number(0), [0, 0.5, 7], [-1e-9, math.inf, math.nan, False, [1], 10**400]),
        (POSITIVE, [1e-9, 3], [0, -1, "1e-3"]),
        (FRACTION, [0.01, 1], [0, 1.01]),
        (BELOW_ONE, [0, 0.99], [1, -0.1]),
        (FLAG, [True, False], [1, "yes"]),
        (one_of("sqrt", 1), ["sqrt", 1], ["SQRT", True, ["sqrt"]]),
        (integer(1) | one_of(None), [3, None], [0, "none"]),
    ],
)
def test_rules(rule, accepted, refused):
    assert all(rule.accepts(value) for value in accepted)
    assert not any(rule.accepts(value) for value in refused)


def test_the_message_names_the_parameter_what_it_may_be_and_what_it_was():
    with pytest.raises(ValueError, match="max_depth must be a whole number from 1, or null, not 'deep'"):
        check_parameters({"max_depth": "deep"}, {"max_depth": integer(1) | one_of(None)})
