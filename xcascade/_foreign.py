"""Every use of a private part of Numba, Dask or xarray. `tests/test_foreign.py` watches each.

Imports are inside the functions, so that no caller loads a library that it does not need.
"""

import contextlib
import functools
import gc
import hashlib
import inspect
import pickle
from collections.abc import Callable, Mapping
from typing import Any


class _CacheFiles:
    """One file for each compiled version of a function, named by all that it depends on.

    Numba's own index misses a changed callee in another file, fails on types that an upgrade has
    removed, and can mix up two versions that two workers save at once.
    """

    def __init__(self, files: Any, name: str, stamp: str) -> None:
        self._name, self._stamp = name, stamp
        self._load, self._save = files._load_data, files._save_data

    def _file(self, key: Any) -> str:
        digest = hashlib.sha256(f"{self._stamp}{key}".encode()).hexdigest()
        return f"{self._name}.{digest[:20]}.nbc"

    def load(self, key: Any) -> Any:
        try:
            return self._load(self._file(key))
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, key: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            self._save(self._file(key), data)


def cache_by_stamp(compiled: Any, stamp: str) -> Any:
    """Cache a Numba function on disk for as long as `stamp` stays the same."""
    compiled.enable_caching()
    stamp += f"{compiled.__module__}.{compiled.__qualname__}"
    compiled._cache._cache_file = _CacheFiles(compiled._cache._cache_file, compiled.__name__, stamp)
    return compiled


def jit_with_light_calls(function: Callable[..., Any], **options: Any) -> Any:
    """`numba.njit(function, **options)`, but quicker to compile where other kernels call it.

    Numba optimises every function, turns it into machine code and wraps it for Python. Then it
    does the first two again inside each caller. Here a function that a kernel calls stays plain
    LLVM code, which is optimised once, as a part of the kernel that Python calls.
    """
    import numba

    entry_pipeline, callee_pipeline, kernel_type = _compiler_classes()
    entry = numba.njit(function, pipeline_class=entry_pipeline, **options)
    entry._callee = numba.njit(function, pipeline_class=callee_pipeline, **options)  # type: ignore
    entry.__class__ = kernel_type
    return entry


@functools.cache
def _compiler_classes() -> tuple[type, type, type]:
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler import Compiler
    from numba.core.registry import CPUDispatcher

    class EntryPipeline(Compiler):
        def define_pipelines(self) -> Any:
            # Numba has noted the flags by now, so all kernels share its np.empty and the like.
            self.state.flags = self.state.flags.copy()
            self.state.flags.no_cfunc_wrapper = True
            return super().define_pipelines()

        def compile_extra(self, func: Any) -> Any:
            # The collector would search the compiler's many objects again and again.
            was_collecting = gc.isenabled()
            gc.disable()
            try:
                return super().compile_extra(func)
            finally:
                if was_collecting:
                    gc.enable()

    class CalleeLibrary(JITCodeLibrary):
        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

    class CalleePipeline(EntryPipeline):
        def define_pipelines(self) -> Any:
            pipelines, state = super().define_pipelines(), self.state
            state.flags.no_cpython_wrapper = state.flags.no_compile = True
            state.library = CalleeLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
            return pipelines

    class Kernel(CPUDispatcher):
        @functools.cached_property
        def _numba_type_(self) -> Any:
            return _type_of_callee(self._callee)  # type: ignore[attr-defined]

        def __reduce__(self) -> str:  # type: ignore[override]
            return self.__qualname__  # type: ignore[attr-defined]

    return EntryPipeline, CalleePipeline, Kernel


def _type_of_callee(callee: Any) -> Any:
    """The Numba type of a function whose code is linked into each kernel that calls it."""
    from numba.extending import intrinsic

    compile_for = functools.cache(callee._compiler.compile)

    def resolve(typing: Any, *arguments: Any, **keywords: Any) -> Any:
        _, argument_types = callee._compiler.fold_argument_types(arguments, keywords)
        compiled = compile_for(tuple(argument_types), None)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([compiled.library])
            return context.call_internal(builder, compiled.fndesc, signature, values)

        return compiled.signature, generate

    first = inspect.Parameter("typing", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    others = inspect.signature(callee.py_func).parameters.values()
    vars(resolve)["__signature__"] = inspect.Signature([first, *others])
    resolve.__name__ = callee.__name__
    call = intrinsic(resolve)
    callee.typingctx.refresh()
    return callee.typingctx.resolve_value_type(call)


def call_without_gil(compiled: Any, argument_types: tuple[Any, ...]) -> Any:
    """A stand-in for use inside a gufunc: it calls the machine code of `compiled` without the GIL.

    A plain call would compile all of that code again, twice in each process, and NumPy keeps the
    GIL for a gufunc of up to 500 rows.
    """
    from numba import types
    from numba.extending import intrinsic

    compiled.compile(argument_types)
    version = compiled.overloads[argument_types]

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        arguments = [builder.extract_value(values[0], i) for i in range(len(argument_types))]
        python = context.get_python_api(builder)
        gil = python.gil_ensure()
        thread = python.save_thread()
        status, result = context.call_internal_no_propagate(
            builder, version.fndesc, version.signature, arguments
        )
        python.restore_thread(thread)
        python.gil_release(gil)
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)
        return result

    def resolve(typing: Any, *arguments: Any) -> Any:
        packed = types.StarArgTuple.from_types(argument_types)
        return version.signature.return_type(packed), generate

    return intrinsic(resolve)


def trailing_zeros_intrinsic() -> Any:
    """Numba's count of the zero bits below the lowest one, for use inside kernels."""
    from numba.cpython.unsafe.numbers import trailing_zeros

    return trailing_zeros


def task_nodes(graph: Mapping[Any, Any]) -> dict[Any, Any]:
    """A Dask graph whose values are all task objects, none a tuple."""
    from dask._task_spec import convert_legacy_graph

    return convert_legacy_graph(dict(graph))


def in_memory(variable: Any) -> bool:
    """Whether an xarray Variable holds its values, rather than a way to read them."""
    return bool(variable._in_memory)


def netcdf_lock() -> Any:
    """The lock under which xarray calls the NetCDF and HDF5 libraries."""
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

    return NETCDF4_PYTHON_LOCK
