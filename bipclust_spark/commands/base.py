"""How a command is called, from Python and from the command line."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Generic, ParamSpec, TypeVar

from bipclust_spark.errors import InputError
from bipclust_spark.options import options_of
from bipclust_spark.progress import log, on_stderr
from bipclust_spark.report.document import Displayed
from bipclust_spark.settings import OutputSettings, Settings, resolve

P = ParamSpec("P")
R = TypeVar("R")
S = TypeVar("S", bound=Settings)


class Command(Generic[P, R]):
    """A function of one settings object, called with that object's fields."""

    def __init__(
        self, settings: Any, run: Callable[[Any], R], needs_out: bool, shown: Callable[[R], str]
    ) -> None:
        self.settings = settings
        self.run = run
        self._shown = shown
        self._needs_out = needs_out and issubclass(settings, OutputSettings)
        self.__name__ = self.__qualname__ = run.__name__
        self.__module__ = run.__module__
        self.__signature__ = inspect.signature(settings).replace(
            return_annotation=inspect.signature(run).return_annotation
        )
        keywords = (f"    {name}: {each.help}" for name, each in options_of(settings).items())
        self.__doc__ = "\n".join([inspect.getdoc(run) or "", "", "Args:", *keywords])

    def __call__(self, *args: P.args, **keywords: P.kwargs) -> R:
        positional = self.__signature__.bind_partial(*args).arguments
        settings = resolve(self.settings, dict(**positional, **keywords))
        with nullcontext() if log.hasHandlers() else on_stderr():
            return _warned(self.run(settings))

    def from_flags(self, flags: Mapping[str, Any]) -> str:
        """Run as on the command line, and return what goes to standard output."""
        settings = resolve(self.settings, flags)
        if self._needs_out and settings.out is None:
            raise InputError("--out is required.")
        return self._shown(_warned(self.run(settings)))


def _warned(result: R) -> R:
    """Log a result's warnings, which an unattended run would never display."""
    if isinstance(result, Displayed):
        for warning in result.report().warnings:
            log.warning("%s", warning)
    return result


def _without_warnings(result: object) -> str:
    if isinstance(result, Displayed):
        return replace(result.report(), warnings=()).text()
    return str(result)


def command(
    settings: Callable[P, S],
    needs_out: bool = True,
    shown: Callable[[Any], str] = _without_warnings,
) -> Callable[[Callable[[S], R]], Command[P, R]]:
    """Make a function of a `settings` object a command of Python and of the command line.

    There a result that is not stored would be lost, so it `needs_out`; `shown` is what it prints.
    """
    return lambda run: Command(settings, run, needs_out, shown)
