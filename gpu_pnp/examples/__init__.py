"""Case files to start from. Each one's first line says what it is."""

from importlib import resources

from gpu_pnp.errors import InputError


def example_names() -> list[str]:
    files = (each.name for each in resources.files(__name__).iterdir())
    return sorted(name.removesuffix(".toml") for name in files if name.endswith(".toml"))


def example_text(name: str) -> str:
    key = name.lower().removesuffix(".toml").replace("-", "_")
    if key not in example_names():
        raise InputError(
            f"There is no example {name!r}. Choose from: {', '.join(example_names())}."
        )
    return (resources.files(__name__) / f"{key}.toml").read_text(encoding="utf-8")
