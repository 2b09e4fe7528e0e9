"""A command's arguments: from its line, and from a TOML file."""

import argparse
import difflib
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from d3roc._files import read_limited

MAX_BYTES = 2**20
# Abbreviations of released flags that newer ones would make ambiguous.
SHORT_FORMS = {
    "--a": "--adapt",
    "--conf": "--confidence",
    "--confi": "--confidence",
    "--cont": "--control",
    "--contr": "--control",
    "--contro": "--control",
    "--mea": "--mean",
    "--se": "--seed",
}


class Parser(argparse.ArgumentParser):
    _takes_config = False

    def accept_config(self) -> None:
        self._takes_config = True
        self.add_argument(
            "--config",
            type=Path,
            metavar="FILE.toml",
            help="options by their names, and logs; the command line wins",
        )

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        given = _join_negative_lists(sys.argv[1:] if args is None else args)
        if self._takes_config:
            given = [_in_full(argument) for argument in given]
            finder = argparse.ArgumentParser(self.prog, add_help=False, allow_abbrev=False)
            finder.add_argument("--config", type=Path)
            if (file := finder.parse_known_args(given)[0].config) is not None:
                given = [*self._read_config(file), *given]
        return super().parse_known_args(given, namespace)

    def _read_config(self, file: Path) -> Iterator[str]:
        """As flags, so that they meet the same checks. Paths count from the file's folder."""
        flags = self._option_string_actions
        for key, value in _entries(_load_toml(file)):
            flag = f"--{key.replace('_', '-')}"
            if key == "logs":
                logs = next(each for each in self._actions if each.dest == "logs")
                logs.required = False
                logs.default = [_run(file, each) for each in _listed(value)]
            elif flag not in flags or flag in ("--config", "--help"):
                close = difflib.get_close_matches(key, ["logs", *(each[2:] for each in flags)], 1)
                hint = f" (did you mean {close[0]!r}?)" if close and close[0] != key else ""
                raise ValueError(f"{file}: there is no option {key!r}{hint}")
            elif (flags[flag].nargs == 0) != isinstance(value, bool):
                verb = "cannot" if isinstance(value, bool) else "must"
                raise ValueError(f"{file}: {key} {verb} be true or false")
            elif value is True:
                yield flag
            elif value is False:
                yield from {f"--no-{flag[2:]}"} & flags.keys()
            elif flags[flag].type is Path or (key == "model" and ".py:" in str(value)):
                yield from (f"{flag}={_beside(file, each)}" for each in _listed(value))
            else:
                yield f"{flag}={_spelt(value)}"


def _load_toml(file: Path) -> dict[str, Any]:
    if sys.version_info >= (3, 11):
        import tomllib
    else:
        import tomli as tomllib

    content = read_limited(file, MAX_BYTES, b"", "configuration")
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        return tomllib.loads(content.decode(encoding))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{file} is not TOML in UTF-8: {error}") from None


def _entries(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """A table only groups options, but for those of the unknowns and of the logged parameters."""
    for key, value in table.items():
        if isinstance(value, dict) and key not in ("unknown", "parameters"):
            yield from _entries(value)
        else:
            yield key, value


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _spelt(value: Any) -> str:
    if isinstance(value, dict):
        return ",".join(
            f"{name}={':'.join(map(str, _listed(ends)))}" for name, ends in value.items()
        )
    return ",".join(map(str, _listed(value)))


def _beside(file: Path, path: Any) -> Path:
    return file.parent / Path(str(path)).expanduser()


def _run(file: Path, log: Any) -> str:
    if isinstance(log, dict):
        return ",".join(f"{name}={_beside(file, path)}" for name, path in log.items())
    return str(_beside(file, log))


def _in_full(argument: str) -> str:
    flag, mark, value = argument.partition("=")
    return SHORT_FORMS.get(flag, flag) + mark + value


def _join_negative_lists(arguments: Sequence[str]) -> list[str]:
    """argparse takes the value in `--u-min -4,-0.5` for an option, unless it is joined by `=`."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-(\.?\d|inf)", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined
