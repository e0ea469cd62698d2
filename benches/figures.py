"""Prints a benchmark's results, and remembers which of them missed their targets."""

missed: list[str] = []


def show(what: str, value: float, unit: str = "", most: float | None = None) -> None:
    verdict = "" if most is None else f"at most {most:g}: {'met' if value <= most else 'MISSED'}"
    print(f"{what:<58}{value:>10.2f} {unit:<18}{verdict}".rstrip(), flush=True)
    if most is not None and value > most:
        missed.append(what)
