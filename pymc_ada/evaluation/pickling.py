"""Pickling a likelihood, or a step, for a process that has not run the user's script."""

import contextlib
import io
import pickle
from typing import Any

import cloudpickle

from pymc_ada.evaluation.likelihood import Likelihood


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        """An Op of `wrap_py` pickles only its name, which serves if it can be imported."""
        if type(obj).__name__ != "FromFunctionOp":
            return super().reducer_override(obj)
        with contextlib.suppress(pickle.PicklingError):
            if (by_name := obj.__reduce__())[1][0] != "__main__":
                return by_name
        return object.__new__, (type(obj),), vars(obj)


def dumps(obj: Any) -> bytes:
    _Pickler(file := io.BytesIO()).dump(obj)
    return file.getvalue()


def pickled(likelihood: Likelihood) -> bytes:
    for term in likelihood.terms:
        try:
            dumps(term)
        except Exception as error:
            raise TypeError(
                f"{term.name!r} cannot be pickled ({error}), so it cannot be sent to another "
                "process. Open files, locks and connections inside the function instead of "
                "capturing them, or stay in one process: cores=1, with a ThreadPoolExecutor "
                "or no executor."
            ) from error
    return dumps(likelihood)
