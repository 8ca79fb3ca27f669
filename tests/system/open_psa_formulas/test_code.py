from rarejax.system.open_psa_formulas.code import flatten
from rarejax.system.open_psa_formulas.expression import NUMBER, PARAMETER, TIME, Expression


def lifetime(factor):
    """`exponential(factor * rate, time)`."""
    rate = Expression(
        "mul", (Expression(NUMBER, value=factor), Expression(PARAMETER, value="rate"))
    )
    return Expression("exponential", (rate, Expression(TIME)))


def test_slots_hold_the_time_the_parameters_the_numbers_and_then_the_operations():
    code, numbers = flatten([lifetime(2.0)])
    assert code.operations == (("mul", (2, 1)), ("exponential", (3, 0)))
    assert [number.value for number in numbers] == [2.0]
    assert code.text(code.outputs[0]) == "exponential(mul(#, rate), time)"


def test_the_steps_do_not_grow_with_the_number_of_formulas():
    code, _ = flatten([lifetime(float(factor)) for factor in range(50)])
    steps = [(step.op, step.args.shape) for step in code.steps]
    assert steps == [("mul", (2, 50)), ("exponential", (2, 50))]


def test_code_survives_a_trip_through_expressions():
    code, numbers = flatten([lifetime(2.0), lifetime(3.0)])
    again, _ = flatten(code.expressions(numbers.__getitem__))
    assert again == code
