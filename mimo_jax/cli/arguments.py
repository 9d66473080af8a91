"""Flags that are generated from the scenario keys, and read as people type them."""

import argparse
import difflib
import re
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from mimo_jax.core.errors import InputError
from mimo_jax.scenario.key import Key, squeeze
from mimo_jax.scenario.keys import SYMBOLS
from mimo_jax.scenario.parameters import parse_parameter_text


class Given(argparse.Action):
    """Collects keys as (name, text) in the order typed, which is the order of the swept dimensions."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        earlier = dict(namespace.given)
        if self.dest in ("save", "functions") and self.dest in earlier:
            value = f"{earlier[self.dest]},{value}"
        elif self.dest in earlier:
            raise InputError(f"{self.dest} is given twice")
        namespace.given = [*(earlier | {self.dest: value}).items()]


class Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, description: str | None) -> None:
        super().__init__(prog, description=description, allow_abbrev=False)
        self.set_defaults(given=[])

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def parse(self, words: Sequence[str]) -> argparse.Namespace:
        """Accept flags in any case or with underscores, the field's symbols, and values that start with a minus."""
        flags = {flag: action for flag, action in self._option_string_actions.items() if flag.startswith("--")}
        spellings = {squeeze(flag): flag for flag in flags}
        spellings |= {symbol.lower(): f"--{name}" for symbol, name in SYMBOLS.items() if f"--{name}" in flags}
        tidy: list[str] = []
        for place, word in enumerate(words):
            if word == "--":
                tidy += words[place:]
                break
            flag, equals, value = word.partition("=")
            if re.match(r"--.|-[MKLa]$", flag):
                if squeeze(flag) not in spellings:
                    meant = difflib.get_close_matches(flag.lower(), flags, n=1, cutoff=0.7)
                    self.error(f"unknown flag {flag!r}" + "".join(f"; did you mean {x!r}?" for x in meant))
                tidy.append(spellings[squeeze(flag)] + equals + value)
            elif re.match(r"-[\d.]|-inf", word) and tidy and tidy[-1] in flags:
                tidy[-1] += f"={word}"
            else:
                tidy.append(word)
        return self.parse_args(tidy)


def add_keys(group: Any, keys: Iterable[Key]) -> None:
    for key in keys:
        flag = "--" + key.name.replace("_", "-")
        unit = "" if key.unit == "1" else f" {key.unit}"
        details = [key.allowed] if key.kind is str else []
        if key.default is not None:
            details.append(f"default {key.shown_default}{'' if isinstance(key.default, str) else unit}")
        text = key.help + (f" ({'; '.join(details)})" if details else "")
        switch = {"nargs": "?", "const": "true"} if key.kind is bool else {}
        group.add_argument(flag, action=Given, metavar="X", help=text.replace("%", "%%").replace("`", ""), **switch)
        if key.kind is bool:
            group.add_argument(f"--no-{flag[2:]}", dest=key.name, action=_GivenFalse, nargs=0, help=argparse.SUPPRESS)


class _GivenFalse(Given):
    def __call__(self, parser: Any, namespace: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        super().__call__(parser, namespace, "false", flag)


class _Parameter(argparse.Action):
    """Collects all parameters in one entry, which stands where the first was typed."""

    def __call__(self, parser: Any, namespace: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        given = dict(namespace.given)
        ((name, text),) = parse_assignments([value], "--parameter").items()
        if name in given.get("parameters", {}):
            raise InputError(f"the parameter {name} is given twice")
        try:
            parameters = given.get("parameters", {}) | {name: parse_parameter_text(text)}
        except InputError as error:
            raise InputError(f"the parameter {name}: {error}") from None
        namespace.given = [*(given | {"parameters": parameters}).items()]


def add_own_flags(parser: Parser) -> None:
    group = parser.add_argument_group("Your own study")
    group.add_argument(
        "--parameter",
        action=_Parameter,
        metavar="NAME=X",
        help="A value, or a list to sweep, that your functions read as point[NAME]. Repeat it for several.",
    )
    group.add_argument(
        "--function",
        dest="functions",
        action=Given,
        metavar="MODULE:FUNCTION,...",
        help="Import the functions that a scenario file or a results file calls custom:FUNCTION.",
    )


def parse_assignments(texts: Iterable[str], flag: str) -> dict[str, str]:
    """`KEY=VALUE` arguments as a dictionary."""
    pairs = [text.partition("=") for text in texts]
    for name, equals, _ in pairs:
        if not equals:
            raise InputError(f"{flag} takes KEY=VALUE, not {name!r}")
    return {name.strip(): value.strip() for name, _, value in pairs}
