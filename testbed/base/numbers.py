"""Numbers in messages."""


def beside(value: float, *limits: float, digits: int = 6) -> str:
    """`value` to `digits` significant figures, or to as many more as tell it from each limit.

    So a value just past a limit is never printed as the limit itself, or on its other side.
    """
    for count in range(digits, 18):
        shown = float(f"{value:.{count}g}")
        if all((shown > at, shown < at) == (value > at, value < at) for at in limits):
            break
    return f"{value:.{count}g}"
