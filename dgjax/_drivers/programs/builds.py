"""The executables of one solver: each loaded or compiled when a run is about to need it."""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax

from dgjax._drivers.programs import cache
from dgjax._drivers.programs.compiler import tuned_jit, undebugged, usable_cores
from dgjax._drivers.programs.notice import Notice
from dgjax._run.program import Program

T = TypeVar("T")


class Recipe(NamedTuple):
    fun: Callable[..., Any]
    examples: Callable[[], tuple[Any, ...]]  # Arguments on which it does no harm.
    donated: tuple[int, ...]
    is_cold: bool
    variant: Any  # All that it depends on besides the program and its own name.

    def trial(self, compiled: Any) -> None:
        jax.block_until_ready(compiled(*self.examples()))


class Builds:
    """Tracing takes place on the thread that asks, and loading and compiling on others."""

    def __init__(self, program: Program, recipe_of: Callable[[Any], Recipe]) -> None:
        self._program, self._recipe_of, self.device = program, recipe_of, cache.processor()
        self._structure = program.treedef, [str(leaf) for leaf in program.leaf_types]
        self._begun: dict[Hashable, Future[Any]] = {}
        self._loading: dict[Hashable, Future[Any]] = {}  # Each gives `None` if it is not on disk.
        self._lock = threading.Lock()
        self.ready: dict[Hashable, Any] = {}  # What `get` has given so far.
        once = "once" if self._entry("").is_kept else "once in each process"
        self._notice = Notice(f"compiling the solver for this kind of problem. It happens {once}.")

    def get(self, name: Hashable, likely: Sequence[Hashable] = ()) -> Any:
        if name not in self.ready:
            build = self.begin(name, likely)
            with self._waiting():
                self.ready[name] = build.result()
        return self.ready[name]

    def begin(self, name: Hashable, likely: Sequence[Hashable] = ()) -> Future[Any]:
        """All that are `likely` to be needed are loaded too, or with it compiled, in that order."""
        with self._lock, self.settings():
            for other in name, *likely:
                if other not in self._loading:
                    self._loading[other] = self._load(other)
            if not self._is_begun(name):
                with self._waiting():
                    for other in *likely, name:
                        if not self._is_begun(other):
                            self._begun[other] = self._compile(other)
            return self._begun[name]

    def kept(self, name: Any, build: Callable[[], T], trial: Callable[[T], object]) -> T:
        """Anything else that follows from the program and pickles."""
        with self.settings():
            entry = self._entry(name)
            if (found := entry.load(trial)) is None:
                with self._notice.waiting():
                    entry.store(found := build(), trial)
            return found

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """Those that shape the program, whichever thread compiles it, and whenever."""
        with (
            jax.enable_x64(self._program.setting.is_x64),
            jax.threefry_partitionable(self._program.setting.is_partitionable),
            jax.default_device(self.device),
            jax.set_mesh(None),
            undebugged(),
        ):
            yield

    def _entry(self, name: Any) -> cache.Entry:
        structure = name, self._program.setting.is_x64, self._structure
        return cache.Entry(structure, is_wanted=not self._program.setting.patches)

    @contextlib.contextmanager
    def _waiting(self) -> Iterator[None]:
        """After Ctrl-C, the process should not wait at its exit for what has yet to begin."""
        try:
            with self._notice.waiting():
                yield
        except KeyboardInterrupt:
            self._begun = {name: build for name, build in self._begun.items() if not build.cancel()}
            raise

    def _is_begun(self, name: Hashable) -> bool:
        if name not in self._begun and self._loading[name].result() is not None:
            self._begun[name] = self._loading[name]
        return name in self._begun

    def _load(self, name: Hashable) -> Future[Any]:
        recipe = self._recipe_of(name)
        entry = self._entry((name, recipe.variant))
        return self._in_background(_loader, lambda: entry.load(recipe.trial))

    def _compile(self, name: Hashable) -> Future[Any]:
        recipe = self._recipe_of(name)
        entry = self._entry((name, recipe.variant))
        jitted = tuned_jit(recipe.fun, self.device.platform, recipe.donated, recipe.is_cold)
        lowered = jitted.lower(*recipe.examples())

        def finish() -> Any:
            entry.store(compiled := lowered.compile(), recipe.trial)
            return compiled

        return self._in_background(_compilers, finish)

    def _in_background(
        self, threads: Callable[[], Executor], work: Callable[[], Any]
    ) -> Future[Any]:
        work = self.settings()(work)
        try:
            return threads().submit(work)
        except RuntimeError:  # The interpreter is ending, and starts no more threads.
            (done := Future[Any]()).set_result(work())
            return done


@functools.cache
def _compilers() -> Executor:
    return ThreadPoolExecutor(usable_cores(), "dgjax-compiler")


@functools.cache
def _loader() -> Executor:
    """Apart, so that a load never waits behind another solver's compiling."""
    return ThreadPoolExecutor(1, "dgjax-loader")
