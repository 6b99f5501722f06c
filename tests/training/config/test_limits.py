from functools import reduce

import pytest

from lsr_torch import load_config
from lsr_torch.errors import ConfigError


def repeating(form, count):
    """A flow mapping whose every entry is `form` around aliases of the entry before."""
    entries = (f"k{number + 1}: &a{number + 1} " + form.replace("@", f"*a{number}") for number in range(count))
    return "{k0: &a0 {x: 1}, " + ", ".join(entries) + "}"


BEYOND = {
    "aliases": (repeating("[" + "@, " * 9 + "]", 13), "10,000 keys and values"),
    "merges": (repeating("{<<: [" + "@, " * 9 + "]}", 13), "10,000 keys and values"),
    "a long list": ("[" + "1," * 100_000 + "]", "10,000 keys and values"),
    "brackets": ("[" * 50_000 + "]" * 50_000, "20 levels"),
    "a chain of aliases": (repeating("[@]", 30), "20 levels"),
    "a loop": ("&a [*a]", "nested in itself"),
    "a long number": ("0x" + "f" * 5000, "1,000 characters"),
    "size": ("1 #" + "x" * 2**20, "1 MiB"),
}


@pytest.mark.parametrize("kind", BEYOND)
def test_files_past_a_limit(tmp_path, kind):
    text, limit = BEYOND[kind]
    (tmp_path / "c.yaml").write_text(f"family: cascade\nsizes: {text}")
    with pytest.raises(ConfigError, match=f"c.yaml: .*{limit}"):
        load_config(tmp_path / "c.yaml")


@pytest.mark.parametrize(
    ("override", "limit"),
    [(f"sizes={BEYOND['aliases'][0]}", "10,000"), ("a." * 50_000 + "b=1", "20 levels"), ("1" * 2**21, "1 MiB")],
    ids=["aliases", "dots", "size"],
)
def test_overrides_past_a_limit(override, limit):
    with pytest.raises(ConfigError, match=limit) as refusal:
        load_config("fast", [override])
    assert len(str(refusal.value)) < 200


def test_mappings_past_a_limit():
    loop = []
    loop.append(loop)
    for value, limit in [
        (reduce(lambda inner, _: [inner] * 9, range(13), 1), "10,000"),
        (range(10**12), "10,000"),
        (reduce(lambda inner, _: {"a": inner}, range(50_000), 1), "20 levels"),
        (loop, "20 levels"),
        (10**5000, "1,000 characters"),
    ]:
        with pytest.raises(ConfigError, match=limit):
            load_config({"family": "cascade", "sizes": value})


@pytest.mark.parametrize(("levels", "message"), [(20, "sizes: input should be"), (21, "20 levels")])
def test_the_limit_on_nesting_is_the_stated_one(tmp_path, levels, message):
    nested = reduce(lambda inner, _: [inner], range(levels - 1), 1)
    (tmp_path / "c.yaml").write_text(f"family: cascade\nsizes: {nested}")
    for source in (tmp_path / "c.yaml", {"family": "cascade", "sizes": nested}):
        with pytest.raises(ConfigError, match=message):
            load_config(source)
