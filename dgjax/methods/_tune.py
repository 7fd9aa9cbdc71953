VALUES: dict = {}
SEEN: dict = {}


def T(name, default):
    SEEN[name] = default
    return VALUES.get(name, default)
