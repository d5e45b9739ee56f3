"""The cores that this process may use, in a container too."""


def core_count() -> int:
    from loky import cpu_count

    return cpu_count()
